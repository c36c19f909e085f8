/* What Redis's ae.c needs to link without the rest of Redis, and the two adjustments that make its
 * trace comparable. replay.c says why they are fair. */
#include "replay.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>

static monotime micros(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (monotime)now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

monotime (*getMonotonicUs)(void) = micros;
const char *monotonicInit(void) { return "virtual"; }
void *zmalloc(size_t size) { return malloc(size); }
void *zrealloc(void *old, size_t size) { return realloc(old, size); }
void zfree(void *old) { free(old); }
int anetCloexec(int fd) { return fcntl(fd, F_SETFD, FD_CLOEXEC); }

void _serverPanic(const char *file, int line, const char *message, ...) {
    fprintf(stderr, "%s:%d: %s\n", file, line, message);
    abort();
}

/* One line of libae's trace. */
static struct step {
    int depth;
    int fd; /* The descriptor, if a file handler was called. */
    int starts_turn;
} *steps;
static long step_count;

void follow(const char *trace) {
    FILE *in = trace ? fopen(trace, "r") : NULL;
    if (!in) {
        fprintf(stderr, "the third argument must be the file that holds libae's trace\n");
        exit(2);
    }
    char line[256], word[32];
    for (long room = 0; fgets(line, sizeof line, in); step_count++) {
        if (step_count == room && !(steps = realloc(steps, (room += 1 << 16) * sizeof *steps)))
            abort();
        int level = 0, number = -1;
        word[0] = 0;
        sscanf(line, "%d %31s %d", &level, word, &number);
        steps[step_count] =
            (struct step){level, strcmp(word, "file") ? -1 : number, !strcmp(word, "before")};
    }
    fclose(in);
}

/* Only reorders what the kernel reported. Descriptors that libae did not serve go last. */
int epoll_wait(int epoll, struct epoll_event *events, int room, int timeout) {
    int count = epoll_pwait(epoll, events, room, timeout, NULL), placed = 0;
    for (long at = lines; at < step_count && steps[at].depth >= depth; at++) {
        if (steps[at].depth > depth) continue;
        if (steps[at].starts_turn) break;
        for (int i = placed; i < count; i++) {
            if (events[i].data.fd != steps[at].fd) continue;
            struct epoll_event found = events[i];
            events[i] = events[placed];
            events[placed++] = found;
        }
    }
    return count;
}

int take_turn(aeEventLoop *el, int flags) {
    aeFiredEvent outer[SLOTS];
    memcpy(outer, el->fired, sizeof outer);
    int processed = aeProcessEvents(el, flags);
    memcpy(el->fired, outer, sizeof outer);
    return processed;
}
