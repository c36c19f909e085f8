/* The sockets, the reads and writes, and the checks of src/tokens/ring.rs, for the C contenders. */
#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "bench.h"

enum { BUFFER = 128 };

struct node {
    int fd;
    int onward;  /* what is written here arrives at the next node */
    size_t held; /* tokens that were read and are not yet passed on */
};

static enum { CHAIN, TOGGLE, FLIP } workload;
/* The workload "swap" is FLIP, but on ae it deletes each direction before it adds the other. */
static int deletes_first;
static struct node *nodes;
static size_t pairs, tokens, count, hops;
static size_t budget, in_play, reads;
static double resident_before;

/* These take the place of glibc's functions, in the loops' libraries too. */
static size_t allocations;
void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);
void *malloc(size_t size) { return allocations++, __libc_malloc(size); }
void *calloc(size_t n, size_t size) { return allocations++, __libc_calloc(n, size); }
void *realloc(void *block, size_t size) {
    allocations += size > 0; /* libev frees this way */
    return __libc_realloc(block, size);
}

/* The arguments are WORKLOAD PAIRS TOKENS IDLE HOPS. */
static void ring_new(char **args) {
    workload = !strcmp(args[0], "chain") ? CHAIN : !strcmp(args[0], "toggle") ? TOGGLE : FLIP;
    deletes_first = !strcmp(args[0], "swap");
    pairs = atol(args[1]);
    tokens = atol(args[2]);
    count = pairs + atol(args[3]);
    hops = atol(args[4]);
    CHECK(tokens > 0 && tokens < BUFFER && tokens < pairs);
    CHECK(nodes = calloc(count, sizeof *nodes));
    for (size_t i = 0; i < count; i++) {
        int ends[2];
        CHECK(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
        /* Moved out of the way, so that the watched numbers are dense, as a server's are. */
        int far = fcntl(ends[1], F_DUPFD, (int)count + 32);
        CHECK(far >= 0 && close(ends[1]) == 0);
        nodes[i].fd = ends[0];
        nodes[i < pairs ? (i + pairs - 1) % pairs : i].onward = far;
    }
    resident_before = bench_resident();
}

static inline void take(struct node *node) {
    char buffer[BUFFER];
    ssize_t got = read(node->fd, buffer, sizeof buffer);
    CHECK(got > 0);
    node->held += got;
    reads++;
}

static inline void write_token(struct node *node) {
    budget--;
    CHECK(write(node->onward, "t", 1) == 1);
}

static inline void give(struct node *node) {
    for (; node->held; node->held--) {
        if (budget) write_token(node);
        else in_play--;
    }
}

static void pass(size_t length, void (*drive)(void)) {
    budget = length;
    in_play = tokens;
    reads = 0;
    for (size_t i = 0; i < tokens; i++) write_token(&nodes[i * pairs / tokens]);
    drive();
    CHECK(budget == 0 && in_play == 0);
    CHECK(reads <= length && reads >= length - length / 100);
}

/* `drive` turns the loop for as long as tokens are in play. */
static void serve(void (*drive)(void)) {
    double each = -1;
    bench_ready();
    while (bench_next()) {
        /* The other workers have had the caches since the last slice. */
        pass(pairs, drive);
        size_t allocated = allocations;
        uint64_t began = bench_now_ns();
        pass(hops, drive);
        double time = bench_now_ns() - began, calls = allocations - allocated;
        if (each < 0) each = (bench_resident() - resident_before) / count;
        printf("%f %f %f\n", time / hops, calls / hops, each);
    }
}

static void drive_floor(void) {
    size_t places[BUFFER];
    for (size_t i = 0; i < tokens; i++) places[i] = i * pairs / tokens;
    while (in_play) {
        for (size_t *place = places, *end = places + in_play; place < end; place++) {
            if (++*place == pairs) *place = 0;
            take(&nodes[*place]);
            give(&nodes[*place]);
        }
    }
}
