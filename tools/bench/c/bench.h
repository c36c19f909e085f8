/* A worker's end of the protocol that src/worker.rs describes. */
#ifndef BENCH_H
#define BENCH_H

#include <errno.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* Ends the worker, and so fails the run, unless the condition holds. */
#define CHECK(condition) \
    ((condition) ? (void)0 : bench_fail(__FILE__, __LINE__, #condition))

__attribute__((noreturn, cold)) static inline void bench_fail(const char *file, int line,
                                                              const char *what) {
    fprintf(stderr, "%s:%d: not so: %s (last error: %s)\n", file, line, what, strerror(errno));
    exit(1);
}

static inline uint64_t bench_now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* The bytes of anonymous memory that are resident. */
static inline double bench_resident(void) {
    FILE *file = fopen("/proc/self/smaps_rollup", "r");
    char line[256];
    double kib = -1;
    CHECK(file);
    while (fgets(line, sizeof line, file)) sscanf(line, "Anonymous: %lf", &kib);
    fclose(file);
    CHECK(kib >= 0);
    return kib * 1024;
}

static inline void bench_ready(void) { puts("ready"); }

/* Sends what was printed, and waits to be asked for a slice. It is false when there are no more. */
static inline int bench_next(void) {
    char line[64];
    fflush(stdout);
    return fgets(line, sizeof line, stdin) != NULL;
}

#endif
