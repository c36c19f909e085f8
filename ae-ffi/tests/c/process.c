/* Listeners at shutdown, and forks. */
#include "check.h"

#include <arpa/inet.h>
#include <netinet/in.h>

/* Listens on loopback. A port of 0 is replaced by the one chosen. */
static int listen_on(struct sockaddr_in *address) {
    socklen_t size = sizeof *address;
    int fd = socket(AF_INET, SOCK_STREAM, 0), yes = 1;
    address->sin_family = AF_INET;
    address->sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    OK(setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &yes, sizeof yes));
    OK(bind(fd, (struct sockaddr *)address, size));
    OK(listen(fd, 8));
    OK(getsockname(fd, (struct sockaddr *)address, &size));
    return fd;
}

static void watch_and_sleep(aeEventLoop *el, int listener) {
    OK(aeCreateFileEvent(el, listener, AE_READABLE, note_r, NULL));
    aeCreateTimeEvent(el, 1, note_t, NULL, NULL);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 1);
    SAW("t");
}

CASE(closed_listener_refuses_connections) {
    struct sockaddr_in address = {0};
    int listener = listen_on(&address), client = socket(AF_INET, SOCK_STREAM, 0);
    watch_and_sleep(el, listener);
    close(listener);
    FAILS(connect(client, (struct sockaddr *)&address, sizeof address), ECONNREFUSED);
    close(client);
}

CASE(port_is_free_right_after_exit) {
    for (int round = 0; round < 8; round++) {
        struct sockaddr_in address = {0};
        int listener = listen_on(&address);
        pid_t child = fork();
        if (child == 0) {
            OK(aeAfterFork(el));
            watch_and_sleep(el, listener);
            if (round % 2) close(listener);
            _exit(0);
        }
        close(listener);
        reap(child);
        close(listen_on(&address));
    }
}

static Pair watched_pair(aeEventLoop *el) {
    Pair pair = quiet_pair();
    OK(aeCreateFileEvent(el, pair.fd, AE_READABLE, note_r, NULL));
    EQ(aeProcessEvents(el, NOW), 0);
    return pair;
}

static void still_serves(aeEventLoop *el, Pair pair) {
    send_byte(pair.peer);
    EQ(aeProcessEvents(el, AE_FILE_EVENTS), 1);
    SAW("r");
    take_byte(pair.fd);
}

CASE(child_that_exits_or_deletes_the_loop_leaves_the_parent_alone) {
    Pair pair = watched_pair(el);
    for (int deletes = 0; deletes < 2; deletes++) {
        pid_t child = fork();
        if (child == 0) {
            if (deletes) aeDeleteEventLoop(el);
            _exit(0);
        }
        reap(child);
        still_serves(el, pair);
        EQ(aeProcessEvents(el, NOW), 0);
    }
}

CASE(child_uses_the_loop_after_after_fork) {
    Pair parents = watched_pair(el), childs = watched_pair(el);
    aeCreateTimeEvent(el, 0, note_t, NULL, NULL);
    pid_t child = fork();
    if (child == 0) OK(aeAfterFork(el));
    else reap(child);
    /* Each side drops the other's descriptor, which must not affect the other. */
    aeDeleteFileEvent(el, child ? childs.fd : parents.fd, AE_READABLE);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("t");
    still_serves(el, child ? parents : childs);
    if (child == 0) {
        aeDeleteEventLoop(el);
        _exit(0);
    }
}
