/* What the cases share. `cases NAME` runs one case, and exits with 0 if it passes. */
#ifndef CHECK_H
#define CHECK_H

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "ae.h"

#define BOTH (AE_READABLE | AE_WRITABLE)
#define NOW (AE_ALL_EVENTS | AE_DONT_WAIT)
#define HOOKS (AE_CALL_BEFORE_SLEEP | AE_CALL_AFTER_SLEEP)
#define SETSIZE 128
#define UNUSED __attribute__((unused))

/* Each of these declares a function. A case gets a new loop, which is deleted after it. */
#define CASE(name)                                                                   \
    static void name(aeEventLoop *el);                                               \
    __attribute__((constructor)) static void add_##name(void) { add_case(#name, name); } \
    static void name(UNUSED aeEventLoop *el)
#define FILE_PROC(name) \
    void name(UNUSED aeEventLoop *el, UNUSED int fd, UNUSED void *data, UNUSED int mask)
#ifndef TIMER_RESULT
#define TIMER_RESULT int
#endif
#define TIME_PROC(name) TIMER_RESULT name(UNUSED aeEventLoop *el, UNUSED long long id, UNUSED void *data)
#define FINALIZER(name) void name(UNUSED aeEventLoop *el, UNUSED void *data)
#define HOOK(name) void name(UNUSED aeEventLoop *el)

#define EQ(got, want) check_equal((long long)(got), (long long)(want), #got, __FILE__, __LINE__)
#define CHECK(condition) EQ(!!(condition), 1)
#define OK(call) EQ(call, 0)
#define FAILS(call, error) (errno = 0, EQ(call, AE_ERR), EQ(errno, error))
/* Compares the letters noted since the last SAW. */
#define SAW(want) check_notes(want, __FILE__, __LINE__)

void add_case(const char *name, void (*run)(aeEventLoop *));
void check_equal(long long got, long long want, const char *what, const char *file, int line);
void check_notes(const char *want, const char *file, int line);
void note(char letter);

/* Non-blocking connected sockets, which are closed after the case. */
typedef struct { int fd, peer; } Pair;
Pair quiet_pair(void);
Pair readable_pair(void);
void send_byte(int fd);
void take_byte(int fd);
long long micros(void);
/* Waits for a child, which must exit with 0. */
void reap(pid_t child);
/* Runs `work` on a new thread, and waits for it. */
void on_a_thread(void *(*work)(void *));

/* Callbacks that note their letter. The first three keep their arguments. */
extern void *last_data;
extern int last_fd, last_mask;
FILE_PROC(note_r);
FILE_PROC(note_w);
TIME_PROC(note_t); /* Runs once. */
FINALIZER(note_f);
HOOK(note_b);
HOOK(note_a);

#endif
