/* Threads that take turns with a loop, and signals. */
#include "check.h"

#include <pthread.h>
#include <signal.h>
#include <sys/time.h>

static aeEventLoop *shared;
static Pair pair;

static FILE_PROC(take_and_stop) { note('r'), take_byte(fd), aeStop(el); }
static TIME_PROC(send_later) { return note('t'), send_byte(pair.peer), AE_NOMORE; }

static void *create(UNUSED void *none) {
    CHECK(shared = aeCreateEventLoop(SETSIZE));
    OK(aeCreateFileEvent(shared, pair.fd, AE_READABLE, take_and_stop, NULL));
    /* The kernel now has a request from a thread that is about to end. */
    EQ(aeProcessEvents(shared, NOW), 0);
    aeCreateTimeEvent(shared, 1000000, note_t, NULL, note_f);
    return NULL;
}

static void *run(UNUSED void *none) {
    aeCreateTimeEvent(shared, 5, send_later, NULL, NULL);
    aeMain(shared);
    EQ(aeProcessEvents(shared, NOW), 0);
    return NULL;
}

static void *destroy(UNUSED void *none) { return aeDeleteEventLoop(shared), NULL; }

CASE(create_run_and_delete_on_three_threads) {
    pair = quiet_pair();
    on_a_thread(create);
    on_a_thread(run);
    on_a_thread(run);
    on_a_thread(destroy);
    SAW("trtrf");
}

CASE(loop_moves_from_a_thread_that_lives_on) {
    pair = quiet_pair();
    create(NULL);
    on_a_thread(run);
    run(NULL);
    on_a_thread(destroy);
    SAW("trtrf");
}

static void *serve(UNUSED void *none) {
    send_byte(pair.peer);
    EQ(aeProcessEvents(shared, AE_FILE_EVENTS | AE_DONT_WAIT), 1);
    EQ(aeProcessEvents(shared, AE_FILE_EVENTS | AE_DONT_WAIT), 0);
    return NULL;
}

static HOOK(lend_the_loop) { note('('), on_a_thread(serve), note(')'); }

/* A Redis module's thread does this while the main thread waits for the global lock. */
CASE(second_thread_turns_during_the_after_sleep_hook) {
    shared = el, pair = quiet_pair();
    OK(aeCreateFileEvent(el, pair.fd, AE_READABLE, take_and_stop, NULL));
    aeSetAfterSleepProc(el, lend_the_loop);
    for (int i = 0; i < 3; i++) {
        aeCreateTimeEvent(el, 0, note_t, NULL, NULL);
        EQ(aeProcessEvents(el, AE_ALL_EVENTS | HOOKS), 1);
        SAW("(r)t");
    }
    send_byte(pair.peer);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 1);
    SAW("r");
}

static volatile sig_atomic_t signalled;

static void stop_on_signal(UNUSED int number) {
    signalled = 1;
    if (shared) aeStop(shared);
}

/* It repeats, because a signal that comes just before the sleep does not end it. */
static void signal_every(int microseconds) {
    struct sigaction action = {.sa_handler = stop_on_signal, .sa_flags = SA_RESTART};
    struct itimerval timer = {{0, microseconds}, {0, microseconds}};
    OK(sigaction(SIGALRM, &action, NULL));
    OK(setitimer(ITIMER_REAL, &timer, NULL));
}

CASE(stop_from_a_signal_handler) {
    shared = el;
    OK(aeCreateFileEvent(el, quiet_pair().fd, AE_READABLE, note_r, NULL));
    signal_every(30000);
    aeMain(el);
    signal_every(0);
    shared = NULL;
    CHECK(signalled);
    SAW("");
}

CASE(signal_interrupts_wait) {
    int fd = quiet_pair().fd;
    signal_every(30000);
    FAILS(aeWait(fd, AE_READABLE, -1), EINTR);
    signal_every(0);
}
