/* Threads that are cancelled inside libae, as Redis's crash handler does. Only glibc unwinds them. */
#include "check.h"

#include <pthread.h>
#include <setjmp.h>

/* It stays here afterwards, because a loop that was abandoned is never freed. */
aeEventLoop *abandoned;
static volatile int started;
static void (*activity)(void);
static int cancel_type;

static void note_cleanup(void *letter) { note(*(char *)letter); }

static void *run(UNUSED void *none) {
    OK(pthread_setcanceltype(cancel_type, NULL));
    pthread_cleanup_push(note_cleanup, "c");
    activity();
    pthread_cleanup_pop(0);
    return NULL;
}

static TIME_PROC(tick) { return started = 1, 1; }

/* Cancels a thread that does `what` with a new loop, on which `handler` is due. */
static void cancel(int type, void (*what)(void), aeTimeProc *handler) {
    pthread_t thread;
    void *result;
    CHECK(abandoned = aeCreateEventLoop(SETSIZE));
    aeCreateTimeEvent(abandoned, 0, handler, NULL, NULL);
    started = 0, cancel_type = type, activity = what;
    OK(pthread_create(&thread, NULL, run, NULL));
    while (!started) usleep(100);
    usleep(5000);
    OK(pthread_cancel(thread));
    OK(pthread_join(thread, &result));
    CHECK(result == PTHREAD_CANCELED);
}

static void run_main(void) { aeMain(abandoned); }

static TIME_PROC(sleep_for_long) { return started = 1, 1000000; }

CASE(cancel_a_sleeping_loop) {
    cancel(PTHREAD_CANCEL_ASYNCHRONOUS, run_main, sleep_for_long);
    SAW("c");
    FAILS(aeProcessEvents(abandoned, NOW), ECANCELED);
    FAILS(aeCreateTimeEvent(abandoned, 0, tick, NULL, NULL), ECANCELED);
    aeDeleteEventLoop(abandoned);
}

static TIME_PROC(stay_busy) { return started = 1, 0; }

CASE(cancel_a_busy_loop_anywhere) {
    for (int i = 0; i < 10; i++) {
        cancel(PTHREAD_CANCEL_ASYNCHRONOUS, run_main, stay_busy);
        SAW("c");
    }
}

static TIME_PROC(block) {
    pthread_cleanup_push(note_cleanup, "h");
    started = 1;
    pause();
    pthread_cleanup_pop(0);
    return AE_NOMORE;
}

static TIME_PROC(nest) {
    pthread_cleanup_push(note_cleanup, "n");
    aeCreateTimeEvent(el, 0, block, NULL, NULL);
    aeProcessEvents(el, AE_ALL_EVENTS);
    pthread_cleanup_pop(0);
    return AE_NOMORE;
}

CASE(cancel_in_a_nested_handler_runs_every_cleanup) {
    cancel(PTHREAD_CANCEL_DEFERRED, run_main, nest);
    SAW("hnc");
}

/* Lua reports each error of a script in this way. */
static TIME_PROC(jump_within) {
    jmp_buf place;
    if (!setjmp(place)) longjmp(place, 1);
    return sleep_for_long(el, id, data);
}

CASE(cancel_after_a_longjmp_within_a_handler) {
    cancel(PTHREAD_CANCEL_ASYNCHRONOUS, run_main, jump_within);
    SAW("c");
}

static void wait_for_ever(void) {
    int fd = quiet_pair().fd;
    started = 1;
    aeWait(fd, AE_READABLE, -1);
}

CASE(cancel_in_wait) {
    cancel(PTHREAD_CANCEL_DEFERRED, wait_for_ever, tick);
    SAW("c");
    aeDeleteEventLoop(abandoned);
}
