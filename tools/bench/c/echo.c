/* The echo servers in C. Each prints `ready PORT`, and serves until it is killed.
 *
 * With one small message in flight a socket is never full, so they are spared a queue for output:
 * a short write ends the connection, and the load reports that. */
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <signal.h>
#include <sys/socket.h>
#include <unistd.h>

#include "bench.h"

enum { BACKLOG = 65535 };

static char buffer[1024];

/* One read and one write. It is false once the connection is over. */
static inline int echo(int fd) {
    ssize_t got = read(fd, buffer, sizeof buffer);
    return got > 0 ? write(fd, buffer, got) == got : got < 0 && errno == EAGAIN;
}

/* The next client, or -1 if none is waiting. */
static inline int next_client(int listener) {
    int fd = accept4(listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    CHECK(fd >= 0 || errno == EAGAIN);
    return fd;
}

#if defined USE_AE
#include "ae.h"

static void on_data(aeEventLoop *loop, int fd, void *data, int mask) {
    if (echo(fd)) return;
    aeDeleteFileEvent(loop, fd, AE_READABLE);
    close(fd);
}

static void on_client(aeEventLoop *loop, int listener, void *data, int mask) {
    for (int fd; (fd = next_client(listener)) >= 0;) {
        /* Grown on demand, so that its table counts as memory for connections, as the others' do. */
        if (fd >= aeGetSetSize(loop)) CHECK(aeResizeSetSize(loop, 2 * fd) == AE_OK);
        CHECK(aeCreateFileEvent(loop, fd, AE_READABLE, on_data, NULL) == AE_OK);
    }
}

static void run(int listener) {
    aeEventLoop *loop = aeCreateEventLoop(64);
    CHECK(loop && aeCreateFileEvent(loop, listener, AE_READABLE, on_client, NULL) == AE_OK);
    aeMain(loop);
}

#elif defined USE_LIBEV
#include <ev.h>

static void on_data(struct ev_loop *loop, ev_io *io, int events) {
    if (echo(io->fd)) return;
    ev_io_stop(loop, io);
    close(io->fd);
    free(io);
}

static void watch(struct ev_loop *loop, int fd, void (*handler)(struct ev_loop *, ev_io *, int)) {
    ev_io *io = malloc(sizeof *io);
    CHECK(io);
    ev_io_init(io, handler, fd, EV_READ);
    ev_io_start(loop, io);
}

static void on_client(struct ev_loop *loop, ev_io *io, int events) {
    for (int fd; (fd = next_client(io->fd)) >= 0;) watch(loop, fd, on_data);
}

static void run(int listener) {
    struct ev_loop *loop = ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV);
    CHECK(loop);
    watch(loop, listener, on_client);
    ev_run(loop, 0);
}

#elif defined USE_LIBEVENT
#include <event2/event.h>

static struct event_base *base;

/* Plain events, since a bufferevent makes more system calls for each message. */
static void watch(int fd, event_callback_fn handler) {
    struct event *event = event_new(base, fd, EV_READ | EV_PERSIST, handler, event_self_cbarg());
    CHECK(event && event_add(event, NULL) == 0);
}

static void on_data(int fd, short what, void *event) {
    if (echo(fd)) return;
    event_free(event);
    close(fd);
}

static void on_client(int listener, short what, void *event) {
    for (int fd; (fd = next_client(listener)) >= 0;) watch(fd, on_data);
}

static void run(int listener) {
    CHECK(base = event_base_new());
    watch(listener, on_client);
    event_base_dispatch(base);
}

#elif defined USE_LIBUV
#include <uv.h>

static void lend(uv_handle_t *handle, size_t wanted, uv_buf_t *room) {
    *room = uv_buf_init(buffer, sizeof buffer);
}

static void on_close(uv_handle_t *handle) { free(handle); }

static void on_data(uv_stream_t *stream, ssize_t got, const uv_buf_t *room) {
    if (got == 0) return;
    uv_buf_t reply = {.base = room->base, .len = got};
    if (got < 0 || uv_try_write(stream, &reply, 1) != got) uv_close((uv_handle_t *)stream, on_close);
}

static void on_client(uv_stream_t *server, int status) {
    uv_tcp_t *client = malloc(sizeof *client);
    CHECK(status == 0 && client && uv_tcp_init(server->loop, client) == 0);
    CHECK(uv_accept(server, (uv_stream_t *)client) == 0);
    CHECK(uv_read_start((uv_stream_t *)client, lend, on_data) == 0);
}

static void run(int listener) {
    uv_tcp_t server;
    CHECK(uv_tcp_init(uv_default_loop(), &server) == 0 && uv_tcp_open(&server, listener) == 0);
    CHECK(uv_listen((uv_stream_t *)&server, BACKLOG, on_client) == 0);
    uv_run(uv_default_loop(), UV_RUN_DEFAULT);
}
#endif

int main(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    int on = 1, listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
    signal(SIGPIPE, SIG_IGN);
    /* Connections inherit it. */
    CHECK(setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) == 0);
    CHECK(bind(listener, (struct sockaddr *)&address, size) == 0 && listen(listener, BACKLOG) == 0);
    CHECK(getsockname(listener, (struct sockaddr *)&address, &size) == 0);
    printf("ready %d\n", ntohs(address.sin_port));
    fflush(stdout);
    run(listener);
    return 1;
}
