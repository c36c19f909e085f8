/* What Redis 8 does with the loop of an I/O thread. */
#include "check.h"

#include <pthread.h>
#include <stdatomic.h>
#include <sys/stat.h>

enum { RUNNING, PAUSING, PAUSED, CLIENTS = 20 };
static atomic_int state;

static HOOK(pause_on_request) {
    if (state != PAUSING) return;
    state = PAUSED;
    while (state == PAUSED) usleep(50);
}

static FILE_PROC(take) { take_byte(fd); }
static FILE_PROC(echo) { take_byte(fd), send_byte(fd); }
static void *run(void *el) { return aeMain(el), NULL; }

static void pause_thread(Pair notifier) {
    state = PAUSING;
    send_byte(notifier.peer);
    while (state != PAUSED) usleep(50);
}

/* Every io_uring has an inode of its own, so this sum changes when a loop gets a new ring. */
static unsigned long long sum_of_inodes(void) {
    unsigned long long sum = 0;
    struct stat file;
    for (int fd = 0; fd < SETSIZE; fd++) {
        if (fstat(fd, &file) == 0 && !S_ISSOCK(file.st_mode)) sum += file.st_ino;
    }
    return sum;
}

CASE(main_thread_deletes_and_resizes_while_the_loops_thread_is_paused) {
    Pair notifier = quiet_pair(), clients[CLIENTS];
    OK(aeCreateFileEvent(el, notifier.fd, AE_READABLE, take, NULL));
    for (int i = 0; i < CLIENTS; i++) {
        clients[i] = quiet_pair();
        OK(aeCreateFileEvent(el, clients[i].fd, AE_READABLE, echo, NULL));
    }
    aeSetBeforeSleepProc(el, pause_on_request);
    pthread_t thread;
    OK(pthread_create(&thread, NULL, run, el));

    unsigned long long rings = 0;
    for (int i = 0; i < CLIENTS; i++) {
        send_byte(clients[i].peer);
        EQ(aeWait(clients[i].peer, AE_READABLE, 20000), AE_READABLE);
        take_byte(clients[i].peer);
        /* After one more poll the kernel is watching the client again. */
        send_byte(notifier.peer);
        while (aeWait(notifier.fd, AE_READABLE, 0)) usleep(50);
        pause_thread(notifier);

        aeDeleteFileEvent(el, clients[i].fd, AE_READABLE);
        OK(aeResizeSetSize(el, SETSIZE + i));
        /* This closes the client, and keeps its number taken. */
        EQ(dup2(notifier.peer, clients[i].fd), clients[i].fd);
        /* The kernel frees the ring that the first deletion replaces in its own time. */
        CHECK(aeWait(clients[i].peer, AE_READABLE, rings ? 0 : 20000) & AE_READABLE);
        if (rings) CHECK(sum_of_inodes() == rings);
        rings = sum_of_inodes();
        if (i == CLIENTS - 1) aeStop(el), send_byte(notifier.peer);
        state = RUNNING;
    }
    OK(pthread_join(thread, NULL));

    /* The loop still serves whichever thread polls it. */
    Pair last = quiet_pair();
    aeDeleteFileEvent(el, notifier.fd, AE_READABLE);
    OK(aeCreateFileEvent(el, last.fd, AE_READABLE, note_r, NULL));
    EQ(aeProcessEvents(el, NOW), 0);
    send_byte(last.peer);
    EQ(aeProcessEvents(el, NOW), 1);
}
