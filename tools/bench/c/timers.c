/* The C side of src/timers. The arguments are `cancel|reset|memory COUNT OPERATIONS`, `lateness` or
 * `chain COUNT`, and then LOOP. */
#include <sys/socket.h>
#include <unistd.h>

#include "bench.h"
#include "timers_loops.h"

enum { TURN_EVERY = 500, DELAY_US = 200, SAMPLES = 15, PAIRS = 100, TOKENS = 10, EVENTS = 5000 };

static size_t count, fired, last_fired;
static uint64_t fired_at, seed = 1;

static void on_fired(size_t number) {
    fired_at = bench_now_ns();
    last_fired = number;
    fired++;
}

static inline size_t below(size_t bound) {
    seed = seed * 6364136223846793005u + 1442695040888963407u;
    return (seed >> 32) * bound >> 32;
}

static inline int delay(void) { return 100000 + below(100000); }

static void await_only(size_t number) {
    while (!fired) loop_turn(1);
    CHECK(fired == 1 && last_fired == number);
    fired = 0;
}

__attribute__((always_inline)) static inline double slice(size_t operations,
                                                          void (*operate)(size_t, int)) {
    uint64_t start = bench_now_ns();
    for (size_t done = 0; done < operations;) {
        size_t end = done + TURN_EVERY < operations ? done + TURN_EVERY : operations;
        if (done) loop_turn(0);
        for (; done < end; done++) {
            size_t victim = below(count);
            operate(victim, delay());
        }
    }
    double each = (double)(bench_now_ns() - start) / operations;

    /* The operation must both take a deadline away and set one. */
    size_t spared = below(count), due = (spared + 1) % count;
    operate(spared, 1);
    operate(spared, DISTANT);
    operate(due, 2);
    await_only(due);
    return each;
}

static int by_value(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

/* A peer that fires early is not failed: such a sample counts as negative. */
static double lateness(void) {
    double samples[SAMPLES];
    for (int i = 0; i < SAMPLES; i++) {
        uint64_t start = bench_now_ns();
        timer_precise(0, DELAY_US);
        await_only(0);
        samples[i] = (fired_at - start) / 1e3 - DELAY_US;
    }
    qsort(samples, SAMPLES, sizeof *samples, by_value);
    return samples[SAMPLES / 2];
}

#ifdef USE_LIBEV
static ev_io readers[PAIRS];
static int writers[PAIRS], events;

static void pass_token(struct ev_loop *el, ev_io *reader, int ready) {
    char token;
    CHECK(recv(reader->fd, &token, 1, 0) == 1);
    CHECK(send(writers[(reader - readers + 1) % PAIRS], &token, 1, MSG_NOSIGNAL) == 1);
    size_t victim = below(count);
    timer_reset(victim, delay());
    events++;
}

static void serve_chain(void) {
    for (int i = 0; i < PAIRS; i++) {
        int ends[2];
        CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
        writers[i] = ends[1];
        if (i % (PAIRS / TOKENS) == 0) CHECK(write(ends[1], "t", 1) == 1);
        ev_io_init(&readers[i], pass_token, ends[0], EV_READ);
        ev_io_start(loop, &readers[i]);
    }
    for (bench_ready(); bench_next(); events = 0) {
        uint64_t start = bench_now_ns();
        for (int i = 0; i < EVENTS / TOKENS; i++) loop_turn(1);
        double each = (double)(bench_now_ns() - start) / EVENTS;
        CHECK(events == EVENTS && !fired);
        printf("%f\n", each);
    }
}
#endif

int main(int argc, char **argv) {
    CHECK(argc > 2);
    const char *work = argv[1];
    size_t operations = argc > 4 ? atol(argv[3]) : 0;
    count = argc > 3 ? atol(argv[2]) : 1;

    loop_create(!strcmp(work, "lateness"));
    CHECK(timers = calloc(count, sizeof *timers));
    for (size_t i = 0; i < count; i++) timer_add(i, delay());
    loop_turn(0);

#ifdef USE_LIBEV
    if (!strcmp(work, "chain")) {
        serve_chain();
        return 0;
    }
#endif
    for (bench_ready(); bench_next();) {
        if (!strcmp(work, "cancel")) {
            printf("%f\n", slice(operations, timer_replace));
        } else if (!strcmp(work, "reset")) {
            printf("%f\n", slice(operations, timer_reset));
        } else {
            CHECK(!strcmp(work, "lateness"));
            printf("%f\n", lateness());
        }
    }
    return 0;
}
