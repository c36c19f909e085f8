/* A preloaded library that makes Valkey's threads sleep briefly where they would spin.
 *
 * With I/O threads, the main thread and an I/O thread wait for each other by spinning. When there are
 * more threads than processors, each handover then takes a whole time slice, and the tests time out.
 * The library counts the calls of one function in each of the two loops. It is loaded into the stock
 * build too, and touches neither the event loop nor any result.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/prctl.h>
#include <time.h>

#define NAP_NS 30000
#define TIMER_SLACK_NS 1000

static void (*real_testcancel)(void);
static struct tm *(*real_localtime_r)(const time_t *, struct tm *);
static atomic_bool has_io_threads;

__attribute__((constructor)) static void find_real_functions(void) {
    real_testcancel = dlsym(RTLD_NEXT, "pthread_testcancel");
    real_localtime_r = dlsym(RTLD_NEXT, "localtime_r");
}

static long long now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

/* Sleeps after `limit` iterations in a row that each took less than `idle_ns`, and so did no work. */
static void nap_if_spinning(long long idle_ns, int limit) {
    static _Thread_local long long last;
    static _Thread_local int spins;
    long long now = now_ns();
    spins = now - last < idle_ns ? spins + 1 : 0;
    last = now;
    if (spins < limit) return;
    prctl(PR_SET_TIMERSLACK, TIMER_SLACK_NS);
    nanosleep(&(struct timespec){.tv_nsec = NAP_NS}, NULL);
    spins = 0;
    last = now_ns();
}

/* An I/O thread calls this once in each iteration, and no other thread calls it. */
void pthread_testcancel(void) {
    real_testcancel();
    if (!has_io_threads) has_io_threads = 1;
    nap_if_spinning(500, 30);
}

/* The main thread calls this after each poll. */
struct tm *localtime_r(const time_t *time, struct tm *result) {
    if (has_io_threads) nap_if_spinning(8000, 3);
    return real_localtime_r(time, result);
}
