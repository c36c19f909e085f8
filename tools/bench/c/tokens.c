/* Tokens on each C loop: tokens WORKLOAD PAIRS TOKENS IDLE HOPS LOOP.
 *
 * Each loop gives `watch`, which watches every node for input, and `drive`. */
#include "ring.h"

#if defined(USE_AE)
#include "ae.h"

static aeEventLoop *loop;

static void on_chain(aeEventLoop *el, int fd, void *node, int mask) {
    take(node);
    give(node);
}

static aeFileProc on_readable;

static void on_writable(aeEventLoop *el, int fd, void *node, int mask) {
    give(node);
    if (deletes_first) aeDeleteFileEvent(el, fd, AE_WRITABLE);
    /* Adding first keeps the descriptor in epoll, which is cheaper than taking it out. */
    if (workload == FLIP) CHECK(aeCreateFileEvent(el, fd, AE_READABLE, on_readable, node) == AE_OK);
    if (!deletes_first) aeDeleteFileEvent(el, fd, AE_WRITABLE);
}

static void on_readable(aeEventLoop *el, int fd, void *node, int mask) {
    take(node);
    if (deletes_first) aeDeleteFileEvent(el, fd, AE_READABLE);
    CHECK(aeCreateFileEvent(el, fd, AE_WRITABLE, on_writable, node) == AE_OK);
    if (workload == FLIP && !deletes_first) aeDeleteFileEvent(el, fd, AE_READABLE);
}

static void watch(void) {
    CHECK(loop = aeCreateEventLoop(nodes[count - 1].fd + 1));
    aeFileProc *handler = workload == CHAIN ? on_chain : on_readable;
    for (size_t i = 0; i < count; i++)
        CHECK(aeCreateFileEvent(loop, nodes[i].fd, AE_READABLE, handler, &nodes[i]) == AE_OK);
}

static void drive(void) {
    while (in_play) aeProcessEvents(loop, AE_ALL_EVENTS | AE_CALL_BEFORE_SLEEP | AE_CALL_AFTER_SLEEP);
}

#elif defined(USE_LIBEV)
#include <ev.h>

static struct ev_loop *loop;

static void on_chain(struct ev_loop *el, ev_io *watcher, int events) {
    take(watcher->data);
    give(watcher->data);
}

static void on_switch(struct ev_loop *el, ev_io *watcher, int events) {
    int interest = workload == TOGGLE ? EV_READ | EV_WRITE : EV_WRITE;
    if (events & EV_READ) take(watcher->data);
    if (events & EV_WRITE) {
        give(watcher->data);
        interest = EV_READ;
    }
    /* Unlike ev_io_set, this lets libev trust what it has told the kernel of the descriptor. */
    ev_io_stop(el, watcher);
    ev_io_modify(watcher, interest);
    ev_io_start(el, watcher);
}

static void watch(void) {
    ev_io *watchers = calloc(count, sizeof *watchers);
    CHECK(watchers && (loop = ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV)));
    for (size_t i = 0; i < count; i++) {
        ev_io *watcher = &watchers[i];
        ev_io_init(watcher, workload == CHAIN ? on_chain : on_switch, nodes[i].fd, EV_READ);
        watcher->data = &nodes[i];
        ev_io_start(loop, watcher);
    }
}

static void drive(void) {
    while (in_play) ev_run(loop, EVRUN_ONCE);
}

#elif defined(USE_LIBEVENT)
#include <event2/event.h>

static struct event_base *base;

struct watcher {
    struct node *node;
    struct event *readable, *writable;
};

static void on_chain(evutil_socket_t fd, short events, void *node) {
    take(node);
    give(node);
}

static void on_readable(evutil_socket_t fd, short events, void *data) {
    struct watcher *watcher = data;
    take(watcher->node);
    CHECK(event_add(watcher->writable, NULL) == 0);
    if (workload == FLIP) CHECK(event_del(watcher->readable) == 0);
}

/* The event is not persistent, so libevent has deleted it. */
static void on_writable(evutil_socket_t fd, short events, void *data) {
    struct watcher *watcher = data;
    give(watcher->node);
    if (workload == FLIP) CHECK(event_add(watcher->readable, NULL) == 0);
}

static void watch(void) {
    struct event_config *config = event_config_new();
    CHECK(config);
    /* The change list merges changes of interest. It is safe, as no watched descriptor has a dup. */
    event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK | EVENT_BASE_FLAG_IGNORE_ENV |
                                      EVENT_BASE_FLAG_EPOLL_USE_CHANGELIST);
    CHECK(base = event_base_new_with_config(config));
    for (size_t i = 0; i < count; i++) {
        int fd = nodes[i].fd;
        struct event *readable;
        if (workload == CHAIN) {
            readable = event_new(base, fd, EV_READ | EV_PERSIST, on_chain, &nodes[i]);
        } else {
            struct watcher *watcher = malloc(sizeof *watcher);
            CHECK(watcher);
            watcher->node = &nodes[i];
            readable = event_new(base, fd, EV_READ | EV_PERSIST, on_readable, watcher);
            watcher->readable = readable;
            CHECK(watcher->writable = event_new(base, fd, EV_WRITE, on_writable, watcher));
        }
        CHECK(readable && event_add(readable, NULL) == 0);
    }
}

static void drive(void) {
    while (in_play) CHECK(event_base_loop(base, EVLOOP_ONCE) == 0);
}

#elif defined(USE_LIBUV)
#include <uv.h>

static uv_loop_t loop;

static void on_chain(uv_poll_t *watcher, int status, int events) {
    take(watcher->data);
    give(watcher->data);
}

static void on_switch(uv_poll_t *watcher, int status, int events) {
    int interest = workload == TOGGLE ? UV_READABLE | UV_WRITABLE : UV_WRITABLE;
    if (events & UV_READABLE) take(watcher->data);
    if (events & UV_WRITABLE) {
        give(watcher->data);
        interest = UV_READABLE;
    }
    CHECK(status == 0 && uv_poll_start(watcher, interest, on_switch) == 0);
}

static void watch(void) {
    uv_poll_t *watchers = calloc(count, sizeof *watchers);
    CHECK(watchers && uv_loop_init(&loop) == 0);
    uv_poll_cb handler = workload == CHAIN ? on_chain : on_switch;
    for (size_t i = 0; i < count; i++) {
        CHECK(uv_poll_init(&loop, &watchers[i], nodes[i].fd) == 0);
        watchers[i].data = &nodes[i];
        CHECK(uv_poll_start(&watchers[i], UV_READABLE, handler) == 0);
    }
}

static void drive(void) {
    while (in_play) uv_run(&loop, UV_RUN_ONCE);
}
#endif

int main(int argc, char **argv) {
    CHECK(argc == 7);
    ring_new(argv + 1);
    int is_floor = !strcmp(argv[6], "floor");
    if (!is_floor) watch();
    serve(is_floor ? drive_floor : drive);
    return 0;
}
