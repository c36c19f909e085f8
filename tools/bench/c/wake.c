/* The messages between threads of src/wake/messages.rs, for the C contenders. Their wakers merge
 * wakes and carry nothing, so each is paired with a locked queue. */
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>

#include "bench.h"

/* A loop. What its own thread alone uses is on another cache line than what the poster uses. */
static struct side {
    _Alignas(128) pthread_mutex_t lock;
    uint64_t *queue;
    size_t queued;
    void *loop, *waker;
    _Alignas(128) uint64_t *batch;
    uint64_t expected, left;
} the_side;

static uint64_t count;
static sem_t done;

static void wake(struct side *side);

static void post(struct side *side, uint64_t number) {
    pthread_mutex_lock(&side->lock);
    size_t place = side->queued++;
    CHECK(place < count);
    side->queue[place] = number;
    pthread_mutex_unlock(&side->lock);
    if (place == 0) wake(side);
}

static void take(struct side *side, uint64_t number) {
    CHECK(number == side->expected++);
    if (--side->left == 0) {
        side->left = count;
        sem_post(&done);
    }
}

static void drain(struct side *side) {
    pthread_mutex_lock(&side->lock);
    uint64_t *batch = side->queue;
    size_t length = side->queued;
    side->queue = side->batch;
    side->queued = 0;
    pthread_mutex_unlock(&side->lock);
    side->batch = batch;
    for (size_t i = 0; i < length; i++) take(side, batch[i]);
}

#if defined USE_LIBEV
#include <ev.h>

static void on_wake(struct ev_loop *loop, ev_async *async, int events) { drain(async->data); }
static void wake(struct side *side) { ev_async_send(side->loop, side->waker); }
static void run(struct side *side) { ev_run(side->loop, 0); }

static void create(struct side *side) {
    ev_async *async = side->waker = malloc(sizeof *async);
    CHECK(async && (side->loop = ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV)));
    ev_async_init(async, on_wake);
    async->data = side;
    ev_async_start(side->loop, async);
}

#elif defined USE_LIBEVENT
#include <event2/event.h>
#include <event2/thread.h>

static void on_wake(int fd, short what, void *side) { drain(side); }
static void wake(struct side *side) { event_active(side->waker, EV_READ, 0); }
static void run(struct side *side) { event_base_loop(side->loop, EVLOOP_NO_EXIT_ON_EMPTY); }

static void create(struct side *side) {
    CHECK(evthread_use_pthreads() == 0);
    CHECK(side->loop = event_base_new());
    CHECK(side->waker = event_new(side->loop, -1, 0, on_wake, side));
}

#elif defined USE_LIBUV
#include <uv.h>

static void on_wake(uv_async_t *async) { drain(async->data); }
static void wake(struct side *side) { CHECK(uv_async_send(side->waker) == 0); }
static void run(struct side *side) { uv_run(side->loop, UV_RUN_DEFAULT); }

static void create(struct side *side) {
    uv_async_t *async = side->waker = malloc(sizeof *async);
    CHECK(async && (side->loop = malloc(sizeof(uv_loop_t))));
    CHECK(uv_loop_init(side->loop) == 0 && uv_async_init(side->loop, async, on_wake) == 0);
    async->data = side;
}
#endif

static void *thread_main(void *side) {
    run(side);
    bench_fail(__FILE__, __LINE__, "the loop runs for ever");
}

static void start(struct side *side) {
    pthread_t thread;
    pthread_mutex_init(&side->lock, NULL);
    CHECK(side->queue = calloc(count, sizeof(uint64_t)));
    CHECK(side->batch = calloc(count, sizeof(uint64_t)));
    side->left = count;
    create(side);
    CHECK(pthread_create(&thread, NULL, thread_main, side) == 0);
}

/* The arguments are COUNT OTHER_CPU LOOP. */
int main(int argc, char **argv) {
    cpu_set_t other;
    CHECK(argc == 4 && sem_init(&done, 0, 0) == 0);
    count = atol(argv[1]);
    CPU_ZERO(&other);
    CPU_SET(atoi(argv[2]), &other);

    /* A thread starts on the processor of the one that made it. */
    start(&the_side);
    CHECK(sched_setaffinity(0, sizeof other, &other) == 0);

    bench_ready();
    for (uint64_t first = 0; bench_next(); first += count) {
        uint64_t began = bench_now_ns();
        for (uint64_t i = 0; i < count; i++) post(&the_side, first + i);
        CHECK(sem_wait(&done) == 0);
        printf("%f\n", count * 1e9 / (bench_now_ns() - began));
    }
    return 0;
}
