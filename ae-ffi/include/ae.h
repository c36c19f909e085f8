/* libae: Redis's event loop, with io_uring and fast timers. MIT or Apache-2.0.
 *
 * The functions and constants are those of Redis 7.0's ae.h, and aeAfterFork.
 *
 * AE_BACKEND in the environment picks the multiplexer: epoll, uring, kqueue,
 * evport, select or auto. The default is epoll on Linux, evport on illumos and
 * Solaris, and kqueue elsewhere.
 *
 * Threads may use a loop one at a time. A callback may call any function here,
 * and must return normally: no longjmp or exception may pass through libae. With
 * 64-bit glibc a thread may be cancelled in a turn, after which its loop fails
 * every call with ECANCELED.
 * A null loop is refused with EINVAL. */

#ifndef LIBAE_AE_H
#define LIBAE_AE_H

#ifdef __cplusplus
extern "C" {
#endif

#define AE_OK 0
#define AE_ERR -1

/* Masks. With the barrier, the write handler runs before the read handler. */
#define AE_NONE 0
#define AE_READABLE 1
#define AE_WRITABLE 2
#define AE_BARRIER 4

/* Flags of aeProcessEvents. */
#define AE_FILE_EVENTS 1
#define AE_TIME_EVENTS 2
#define AE_ALL_EVENTS (AE_FILE_EVENTS | AE_TIME_EVENTS)
#define AE_DONT_WAIT 4
#define AE_CALL_BEFORE_SLEEP 8
#define AE_CALL_AFTER_SLEEP 16

/* A time handler's result that ends its timer. */
#define AE_NOMORE -1
/* An id that no timer has. */
#define AE_DELETED_EVENT_ID -1

#define AE_NOTUSED(V) ((void)(V))

typedef struct aeEventLoop aeEventLoop;

typedef void aeFileProc(aeEventLoop *loop, int fd, void *clientData, int mask);
/* A time handler returns the milliseconds until its next call, or AE_NOMORE. */
typedef int aeTimeProc(aeEventLoop *loop, long long id, void *clientData);
typedef void aeEventFinalizerProc(aeEventLoop *loop, void *clientData);
typedef void aeBeforeSleepProc(aeEventLoop *loop);

/* ---- The loop ---- */

/* Makes a loop for descriptors below setsize. On failure it returns NULL and
 * sets errno; an unknown or forbidden backend is also explained on stderr. */
aeEventLoop *aeCreateEventLoop(int setsize);

/* Runs the remaining finalizers and frees the loop. It closes none of your
 * descriptors. From a callback it only stops the loop, which is not freed. */
void aeDeleteEventLoop(aeEventLoop *loop);

/* The name of the backend in use, or of the backend that a new loop would get.
 * Do not modify the string. */
char *aeGetApiName(void);

int aeGetSetSize(aeEventLoop *loop);

/* Fails with ERANGE if a registered descriptor would not fit. */
int aeResizeSetSize(aeEventLoop *loop, int setsize);

/* Call this first in a forked child that goes on using the loop. */
int aeAfterFork(aeEventLoop *loop);

/* ---- File events ---- */

/* Adds mask to the events of fd. A descriptor has one clientData, the last one
 * given. A function that serves both directions is called once per turn.
 * Fails with ERANGE if fd is negative, or beyond the set size or the backend's
 * capacity. */
int aeCreateFileEvent(aeEventLoop *loop, int fd, int mask, aeFileProc *proc, void *clientData);

/* Removes mask from the events of fd. Removing AE_WRITABLE also removes
 * AE_BARRIER. Delete a descriptor's events before closing the descriptor. */
void aeDeleteFileEvent(aeEventLoop *loop, int fd, int mask);

int aeGetFileEvents(aeEventLoop *loop, int fd);

/* Returns the clientData of fd, or NULL if fd has no events. */
void *aeGetFileClientData(aeEventLoop *loop, int fd);

/* Waits for one descriptor without a loop, for ever if milliseconds is negative.
 * Returns the ready directions, 0 on timeout, or -1 with errno. An error or a
 * hang-up counts as AE_WRITABLE. */
int aeWait(int fd, int mask, long long milliseconds);

/* ---- Time events ---- */

/* Returns the timer's id, or AE_ERR. Ids start at 0 and only increase.
 * The finalizer may be NULL. It runs once, after the timer has ended: before the
 * loop next sleeps, or in aeDeleteEventLoop. */
long long aeCreateTimeEvent(aeEventLoop *loop, long long milliseconds, aeTimeProc *proc,
                            void *clientData, aeEventFinalizerProc *finalizerProc);

/* Ends a timer, or returns AE_ERR if there is no such timer. The finalizer never
 * runs inside this call. */
int aeDeleteTimeEvent(aeEventLoop *loop, long long id);

/* ---- Turns ---- */

/* One turn: before-sleep hook, poll, after-sleep hook, file events, time events.
 * Returns how many descriptors fired plus how many timers ran, or AE_ERR with
 * errno if the poll failed. A nested call enters file handlers and hooks again,
 * but no timer that is running. */
int aeProcessEvents(aeEventLoop *loop, int flags);

/* Takes turns with both hooks until aeStop, or until a turn fails and sets errno. */
void aeMain(aeEventLoop *loop);

/* Makes aeMain return after the turn under way. This call is safe in a signal
 * handler and on any thread, but does not wake a sleeping loop. */
void aeStop(aeEventLoop *loop);

/* Each call replaces the previous hook, and NULL clears the hook. */
void aeSetBeforeSleepProc(aeEventLoop *loop, aeBeforeSleepProc *beforesleep);
void aeSetAfterSleepProc(aeEventLoop *loop, aeBeforeSleepProc *aftersleep);

/* While noWait is not 0, no turn sleeps. */
void aeSetDontWait(aeEventLoop *loop, int noWait);

#ifdef __cplusplus
}
#endif

#endif
