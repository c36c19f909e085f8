/* ae.c for libae. MIT or Apache-2.0.
 *
 * Put this file in place of a program's own ae.c, keep the program's ae.h, and
 * link libae. The compiler takes the struct, the signatures and the flags from
 * that header. This file only forwards calls, and the loop is in libae.
 *
 * It serves the headers of Redis 2.6 to 8.0 and Valkey, and copies of them. It
 * needs GCC or Clang, and C99 or later. */

/* Old headers use time_t without declaring it, so time.h comes before ae.h. Newer ones choose the C
 * library's features through monotonic.h, which therefore comes before any system header. */
#ifdef __has_include
#if __has_include("monotonic.h")
#include "monotonic.h"
#endif
#endif
#include <time.h>

#include "ae.h"

#include <errno.h>
#include <limits.h>
#include <stddef.h>
#include <stdlib.h>
#include <sys/time.h>

/* ---- Headers that cannot be served ---- */

#if defined(LIBAE_AE_H)
#error "This is libae's own ae.h, which needs no ae.c: link libae without this file."
#elif defined(AE_SETSIZE) || defined(AE_EXCEPTION)
#error "This ae.h is older than Redis 2.6, whose loops have a set size: libae cannot serve it."
#elif defined(AE_READ_THREADSAFE) || defined(AE_WRITE_THREADSAFE)
#error "This is KeyDB's ae.h, whose loop takes a global lock round handlers: libae cannot serve it."
#elif !defined(AE_READABLE) || !defined(AE_FILE_EVENTS) || !defined(AE_NOMORE)
#error "This ae.h does not define AE_READABLE, AE_FILE_EVENTS and AE_NOMORE, so it is not Redis's."
#else

/* In C99 mode glibc defines _Static_assert as a macro that drops the message. */
#undef _Static_assert
#define REQUIRE(condition, why) __extension__ _Static_assert(condition, why)
#define SAME(a, b) __builtin_types_compatible_p(a, b)
#define FIELD(name) __typeof__(((aeEventLoop *)0)->name)

REQUIRE(AE_OK == 0 && AE_ERR == -1 && AE_NOMORE == -1,
        "libae needs AE_OK to be 0, and AE_ERR and AE_NOMORE to be -1");
REQUIRE(SAME(aeFileProc, void(aeEventLoop *, int, void *, int)),
        "libae needs aeFileProc to be void (loop, int fd, void *data, int mask)");
REQUIRE(SAME(aeTimeProc, int(aeEventLoop *, long long, void *)) ||
            SAME(aeTimeProc, long long(aeEventLoop *, long long, void *)),
        "libae needs aeTimeProc to take (loop, long long id, void *data), and return int or long long");
REQUIRE(SAME(aeEventFinalizerProc, void(aeEventLoop *, void *)),
        "libae needs aeEventFinalizerProc to be void (loop, void *data)");
REQUIRE(sizeof(FIELD(maxfd)) == sizeof(int) && sizeof(FIELD(stop)) == sizeof(int) &&
            sizeof(FIELD(timeEventNextId)) == sizeof(long long),
        "libae needs aeEventLoop to have int maxfd, int stop and long long timeEventNextId");

/* ---- The flags that this file knows ---- */

/* C cannot list a header's macros. An unknown flag shows at compile time only if it has moved a known
 * one or is part of AE_ALL_EVENTS. Any other is refused when a call passes it. */

/* Each of these is 0 if the header lacks the flag. */
enum {
#ifdef AE_BARRIER
    BARRIER_BIT = AE_BARRIER,
#else
    BARRIER_BIT = 0,
#endif
#ifdef AE_HIGH_PRIORITY
    PRIORITY_BIT = AE_HIGH_PRIORITY,
#else
    PRIORITY_BIT = 0,
#endif
#ifdef AE_CALL_BEFORE_SLEEP
    BEFORE_SLEEP_BIT = AE_CALL_BEFORE_SLEEP,
#else
    BEFORE_SLEEP_BIT = 0,
#endif
#ifdef AE_CALL_AFTER_SLEEP
    AFTER_SLEEP_BIT = AE_CALL_AFTER_SLEEP,
#else
    AFTER_SLEEP_BIT = 0,
#endif
#ifdef AE_PROTECT_POLL
    PROTECT_POLL_BIT = AE_PROTECT_POLL
#else
    PROTECT_POLL_BIT = 0
#endif
};

#define KNOWN_MASKS (AE_READABLE | AE_WRITABLE | BARRIER_BIT | PRIORITY_BIT)
#define KNOWN_TURN_FLAGS (AE_ALL_EVENTS | AE_DONT_WAIT | BEFORE_SLEEP_BIT | AFTER_SLEEP_BIT)
#define KNOWN_FLAGS (KNOWN_TURN_FLAGS | PROTECT_POLL_BIT)

REQUIRE(AE_NONE == 0 && AE_READABLE == 1 && AE_WRITABLE == 2,
        "libae needs AE_NONE to be 0, AE_READABLE 1 and AE_WRITABLE 2");
#ifdef AE_BARRIER
REQUIRE(AE_BARRIER == 4, "libae needs AE_BARRIER to be 4");
#endif
#ifdef AE_HIGH_PRIORITY
REQUIRE(AE_HIGH_PRIORITY == 8, "libae needs AE_HIGH_PRIORITY to be 8");
#endif
REQUIRE(AE_ALL_EVENTS == (AE_FILE_EVENTS | AE_TIME_EVENTS),
        "AE_ALL_EVENTS includes a kind of event that libae does not know");
REQUIRE((KNOWN_FLAGS & (KNOWN_FLAGS + 1)) == 0,
        "a gap among the flags of aeProcessEvents means a flag that libae does not know");

/* Returns whether every one of bits is known, and sets errno if not. */
static int are_known(int bits, int known) {
    if (bits & ~known) errno = EINVAL;
    return !(bits & ~known);
}

/* ---- The interface of libae, which every later version keeps ---- */

typedef struct libae_loop libae_loop;
typedef void libae_time_proc(void);

typedef struct libae_host {
    size_t size;
    aeEventLoop *user;
    int *max_fd;
    int *stop;
    long long *next_timer_id;
    long long (*call_timer)(aeEventLoop *user, libae_time_proc *proc, long long id, void *data);
    void (*before_sleep)(aeEventLoop *user);
    void (*after_sleep)(aeEventLoop *user, int ready);
    int (*custom_poll)(aeEventLoop *user);
} libae_host;

enum {
    LIBAE_FILE_EVENTS = 1,
    LIBAE_TIME_EVENTS = 2,
    LIBAE_DONT_WAIT = 4,
    LIBAE_BEFORE_SLEEP = 8,
    LIBAE_AFTER_SLEEP = 16
};

libae_loop *libae_create(const libae_host *host, int set_size);
int libae_delete(libae_loop *loop);
const char *libae_backend_name(void);
int libae_resize(libae_loop *loop, int set_size);
int libae_after_fork(libae_loop *loop);
int libae_add_file(libae_loop *loop, int fd, int mask, aeFileProc *proc, void *data);
void libae_delete_file(libae_loop *loop, int fd, int mask);
int libae_file_mask(libae_loop *loop, int fd);
void *libae_file_data(libae_loop *loop, int fd);
long long libae_add_timer(libae_loop *loop, long long milliseconds, libae_time_proc *proc,
                          void *data, aeEventFinalizerProc *finalizer);
int libae_delete_timer(libae_loop *loop, long long id);
int libae_turn(libae_loop *loop, int flags);
void libae_run(libae_loop *loop);
void libae_set_dont_wait(libae_loop *loop, int no_wait);
int libae_poll(libae_loop *loop, long long microseconds);
void libae_share_poll(libae_loop *loop, int shared);
int libae_wait(int fd, int mask, long long milliseconds);

/* ---- What libae calls ---- */

/* The program's struct comes first, so an aeEventLoop pointer is also a wrapper pointer. */
typedef struct {
    aeEventLoop fields;
    libae_loop *inner;
} wrapper;

static libae_loop *inner(aeEventLoop *el) { return el ? ((wrapper *)el)->inner : NULL; }

/* Returns whether el is not null. For a null loop it sets errno, as libae does. */
static int is_loop(aeEventLoop *el) {
    if (!el) errno = EINVAL;
    return el != NULL;
}

static long long call_timer(aeEventLoop *el, libae_time_proc *proc, long long id, void *data) {
    return ((aeTimeProc *)proc)(el, id, data);
}

static void call_before_sleep(aeEventLoop *el) {
    if (el->beforesleep) el->beforesleep(el);
}

/* AE_PROTECT_POLL marks the header of Valkey 8 and later. */
static void call_after_sleep(aeEventLoop *el, int ready) {
    (void)el, (void)ready;
#if defined(AE_PROTECT_POLL)
    if (el->aftersleep) el->aftersleep(el, ready);
#elif defined(AE_CALL_AFTER_SLEEP)
    if (el->aftersleep) el->aftersleep(el);
#endif
}

#ifdef AE_PROTECT_POLL
static int call_custom_poll(aeEventLoop *el) {
    if (!el->custompoll) return -1;
    int ready = el->custompoll(el);
    return ready < 0 ? 0 : ready;
}
#endif

/* ---- The functions of ae.h ---- */

/* Older headers lack the first three of these declarations, and only libae has aeAfterFork. */
int aeResizeSetSize(aeEventLoop *el, int setsize);
void aeSetDontWait(aeEventLoop *el, int noWait);
void *aeGetFileClientData(aeEventLoop *el, int fd);
int aeAfterFork(aeEventLoop *el);

/* The linker takes the program's monotonicInit in place of this one, if the program has one. */
const char *monotonicInit(void);
__attribute__((weak)) const char *monotonicInit(void) { return NULL; }

aeEventLoop *aeCreateEventLoop(int setsize) {
    /* redis-cli and redis-benchmark rely on this call to initialise their monotonic clock. */
    monotonicInit();
    wrapper *whole = calloc(1, sizeof *whole);
    if (!whole) return NULL;
    aeEventLoop *el = &whole->fields;
    libae_host host = {
        .size = sizeof host,
        .user = el,
        .max_fd = (int *)&el->maxfd,
        .stop = (int *)&el->stop,
        .next_timer_id = (long long *)&el->timeEventNextId,
        .call_timer = call_timer,
        .before_sleep = call_before_sleep,
        .after_sleep = call_after_sleep,
    };
#ifdef AE_PROTECT_POLL
    host.custom_poll = call_custom_poll;
    /* Ids start at 1, because Valkey takes an id of 0 to mean that there is no timer. */
    el->timeEventNextId = 1;
#endif
    el->setsize = setsize;
    whole->inner = libae_create(&host, setsize);
    if (whole->inner) return el;
    int error = errno;
    free(whole);
    errno = error;
    return NULL;
}

void aeDeleteEventLoop(aeEventLoop *el) {
    if (libae_delete(inner(el)) == AE_OK) free(el);
}

char *aeGetApiName(void) { return (char *)libae_backend_name(); }

int aeGetSetSize(aeEventLoop *el) { return is_loop(el) ? el->setsize : AE_ERR; }

int aeResizeSetSize(aeEventLoop *el, int setsize) {
    if (libae_resize(inner(el), setsize) == AE_ERR) return AE_ERR;
    el->setsize = setsize;
    return AE_OK;
}

int aeAfterFork(aeEventLoop *el) { return libae_after_fork(inner(el)); }

int aeCreateFileEvent(aeEventLoop *el, int fd, int mask, aeFileProc *proc, void *clientData) {
    if (!are_known(mask, KNOWN_MASKS)) return AE_ERR;
    return libae_add_file(inner(el), fd, mask & ~PRIORITY_BIT, proc, clientData);
}

void aeDeleteFileEvent(aeEventLoop *el, int fd, int mask) { libae_delete_file(inner(el), fd, mask); }

int aeGetFileEvents(aeEventLoop *el, int fd) { return libae_file_mask(inner(el), fd); }

void *aeGetFileClientData(aeEventLoop *el, int fd) { return libae_file_data(inner(el), fd); }

int aeWait(int fd, int mask, long long milliseconds) {
    if (!are_known(mask, KNOWN_MASKS)) return AE_ERR;
    return libae_wait(fd, mask & ~PRIORITY_BIT, milliseconds);
}

long long aeCreateTimeEvent(aeEventLoop *el, long long milliseconds, aeTimeProc *proc,
                            void *clientData, aeEventFinalizerProc *finalizerProc) {
    return libae_add_timer(inner(el), milliseconds, (libae_time_proc *)proc, clientData,
                           finalizerProc);
}

int aeDeleteTimeEvent(aeEventLoop *el, long long id) { return libae_delete_timer(inner(el), id); }

int aeProcessEvents(aeEventLoop *el, int flags) {
    if (!are_known(flags, KNOWN_TURN_FLAGS)) return AE_ERR;
    int turn = 0;
    if (flags & AE_FILE_EVENTS) turn |= LIBAE_FILE_EVENTS;
    if (flags & AE_TIME_EVENTS) turn |= LIBAE_TIME_EVENTS;
    if (flags & AE_DONT_WAIT) turn |= LIBAE_DONT_WAIT;
    if (flags & BEFORE_SLEEP_BIT) turn |= LIBAE_BEFORE_SLEEP;
    if (flags & AFTER_SLEEP_BIT) turn |= LIBAE_AFTER_SLEEP;
#ifndef AE_PROTECT_POLL
    /* Up to 7.0, Redis serves ready descriptors in a turn for time events too. */
    if (flags & AE_TIME_EVENTS) turn |= LIBAE_FILE_EVENTS;
#endif
    return libae_turn(inner(el), turn);
}

void aeMain(aeEventLoop *el) { libae_run(inner(el)); }

void aeStop(aeEventLoop *el) {
    if (el) __atomic_store_n((int *)&el->stop, 1, __ATOMIC_RELAXED);
}

void aeSetDontWait(aeEventLoop *el, int noWait) { libae_set_dont_wait(inner(el), noWait); }

void aeSetBeforeSleepProc(aeEventLoop *el, FIELD(beforesleep) proc) {
    if (is_loop(el)) el->beforesleep = proc;
}

#ifdef AE_CALL_AFTER_SLEEP
void aeSetAfterSleepProc(aeEventLoop *el, FIELD(aftersleep) proc) {
    if (is_loop(el)) el->aftersleep = proc;
}
#endif

#ifdef AE_PROTECT_POLL
void aeSetCustomPollProc(aeEventLoop *el, FIELD(custompoll) proc) {
    if (is_loop(el)) el->custompoll = proc;
}

void aeSetPollProtect(aeEventLoop *el, int protect) { libae_share_poll(inner(el), protect); }

int aePoll(aeEventLoop *el, struct timeval *timeout) {
    if (!timeout) return libae_poll(inner(el), -1);
    long long seconds = timeout->tv_sec < INT_MAX ? timeout->tv_sec : INT_MAX;
    long long microseconds = seconds < 0 ? 0 : seconds * 1000000 + timeout->tv_usec;
    return libae_poll(inner(el), microseconds < 0 ? 0 : microseconds);
}
#endif

/* libae has no priorities. Valkey then serves every event in the ordinary way, as it does on select. */
#ifdef AE_HIGH_PRIORITY
int aeActuateQoSEventLoopIfSupported(aeEventLoop *el, uint64_t interval, aeQoSStatsProc *stats) {
    (void)interval, (void)stats;
    if (is_loop(el)) errno = ENOTSUP;
    return AE_ERR;
}

int aeProcessQoSEventsPreemptively(aeEventLoop *el) { return (void)el, 0; }

void aeSetQoSPreemptCheckInterval(aeEventLoop *el, uint64_t interval) { (void)el, (void)interval; }
#endif

#endif
