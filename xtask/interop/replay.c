/* Runs seeded random scripts against ae.h, and prints every callback and return value.
 *
 *     replay FIRST_SEED COUNT [LIBAE_TRACE]
 *
 * It is built against libae, and with -DREFERENCE against Redis's ae.c. The two traces must be
 * equal. Each line starts with the number of turns under way. The clock is virtual, and moves only
 * between turns. No poll blocks.
 *
 * Left open by both sides:
 * - The order of descriptors within one poll. The reference is given libae's trace, and sorts what
 *   its own poll reported into that order. So handlers are free to act on each other.
 * - A handler's mask is printed within the directions that are registered.
 *
 * Differences that docs/rules.md marks with a dagger, by rule:
 * - 1: the don't-wait switch is cleared only between turns.
 * - 13: a descriptor that lost interest while a batch is served gains none until the batch ends,
 *   except from its own handler while some interest is left. Nor is it reopened.
 * - 15, 16, 24: there are no regular files, negative descriptors or huge delays.
 * - 21: timers are due together only if "newest first" and "by deadline" agree.
 * - 23: a finalizer is printed at once only if it runs when it must not. The counts are printed at
 *   the end, once every timer is deleted and a turn has passed.
 * - 25: a turn below a running timer lacks AE_TIME_EVENTS, and the reference's batch is restored
 *   after a nested turn.
 *
 * Accidents of ae.c on epoll, which libae does not copy:
 * - A mask of AE_BARRIER alone, which AE_BARRIER without AE_WRITABLE can leave behind, keeps the
 *   descriptor in ae.c's poll. Scripts delete the barrier with the last direction.
 * - epoll reports a hang-up in both directions, so it also fires one that was added after the poll.
 *   Other multiplexers, ae.c's select included, fire that one a turn later. Unless AE_BACKEND is
 *   epoll, which both sides are told, a hung-up descriptor gains no direction during a batch.
 *
 * Spurious readiness, which rule 7 allows: an io_uring request completes when data or room arrives,
 * even if that is gone again by the next poll. On that backend scripts leave it until a poll.
 *
 * Undefined in ae.c: the set does not shrink below a descriptor of the batch being served.
 */
#define _GNU_SOURCE
#include "replay.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

enum { BOTH = AE_READABLE | AE_WRITABLE, STEPS = 80, FUEL = 500, MAX_TIMERS = 64, MAX_DEPTH = 3 };

long lines;
int depth;

static aeEventLoop *el;
static uint64_t random_state;
static long long now_ms;
static int fuel;          /* Calls left to callbacks, so that a script ends. */
static int serving;       /* Callbacks under way that have a batch waiting behind them. */
static int timers_running, deleting_timer;
static int main_turns;    /* Turns left to aeMain, or 0 outside it. */
static int timer_count, on_epoll, on_uring;
/* Turns are numbered as they start: the latest, those under way, and the latest seen to poll. */
static long last_turn, turn_at[MAX_DEPTH + 1], polled_turn;

static struct slot {
    int peer; /* -1 after a hang-up. */
    int lost_interest, removed;
    long data_turn, room_turn; /* The first turn that can see what last arrived. */
} slots[SLOTS];

static struct timer {
    long long deadline;
    int live, running, finalized;
} timers[MAX_TIMERS];

int clock_gettime(clockid_t clock, struct timespec *now) {
    (void)clock;
    *now = (struct timespec){now_ms / 1000, now_ms % 1000 * 1000000};
    return 0;
}

/* A number from 0 to bound - 1. */
static int roll(int bound) {
    random_state = random_state * 6364136223846793005u + 1442695040888963407u;
    return (int)((random_state >> 33) % (unsigned)bound);
}

__attribute__((format(printf, 1, 2))) static void say(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    printf("%d ", depth);
    vprintf(format, arguments);
    putchar('\n');
    va_end(arguments);
    lines++;
}

static void need(int ok, const char *what) {
    if (ok) return;
    perror(what);
    exit(2);
}

/* The start of Redis 7.0's struct, which libae's header keeps opaque. */
static struct head {
    int maxfd, setsize;
    long long next_id;
    void *tables[3];
    int stop;
} head(void) {
    struct head copy;
    memcpy(&copy, el, sizeof copy);
    return copy;
}

static void act(int own_fd);

static void react(int own_fd) {
    for (int calls = roll(4); calls > 0 && fuel > 0; calls--, fuel--) act(own_fd);
}

/* ---- Descriptors ---- */

static struct slot *slot_of(int fd) { return &slots[fd - FIRST_FD]; }

static void open_slot(int fd) {
    int pair[2], small = 1;
    need(!socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair), "socketpair");
    need(!setsockopt(pair[0], SOL_SOCKET, SO_SNDBUF, &small, sizeof small), "setsockopt");
    need(pair[1] < FIRST_FD && dup2(pair[0], fd) == fd, "dup2");
    close(pair[0]);
    *slot_of(fd) = (struct slot){.peer = pair[1]};
}

static void hang_up(int fd) {
    if (slot_of(fd)->peer >= 0) close(slot_of(fd)->peer);
    slot_of(fd)->peer = -1;
}

static void change_readiness(int fd) {
    static char bytes[4096];
    struct slot *slot = slot_of(fd);
    int peer = slot->peer, how = roll(16);
    say("io %d how=%d", fd, how);
    if (how < 6) {
        if (peer >= 0) send(peer, bytes, 1, 0);
        slot->data_turn = last_turn + 1;
    } else if (how < 10) {
        if (on_uring && slot->data_turn > polled_turn) return;
        while (recv(fd, bytes, sizeof bytes, 0) > 0) {}
    } else if (how < 12) {
        if (on_uring && slot->room_turn > polled_turn) return;
        while (send(fd, bytes, sizeof bytes, 0) > 0) {}
    } else if (how < 14) {
        while (peer >= 0 && recv(peer, bytes, sizeof bytes, 0) > 0) {}
        slot->room_turn = last_turn + 1;
    } else if (how == 14) {
        if (peer >= 0) shutdown(peer, SHUT_WR);
    } else {
        hang_up(fd);
    }
}

static void on_file(char name, aeEventLoop *loop, int fd, void *data, int mask) {
    say("file %d proc=%c data=%d mask=%d loop=%d", fd, name, (int)(intptr_t)data,
        mask & aeGetFileEvents(el, fd) & BOTH, loop == el);
    if (turn_at[depth] > polled_turn) polled_turn = turn_at[depth];
    serving++;
    react(fd);
    serving--;
}

static void file_a(aeEventLoop *loop, int fd, void *data, int mask) {
    on_file('a', loop, fd, data, mask);
}

static void file_b(aeEventLoop *loop, int fd, void *data, int mask) {
    on_file('b', loop, fd, data, mask);
}

static void create_file(int fd, int own_fd) {
    struct slot *slot = slot_of(fd);
    if (slot->removed || (slot->lost_interest && (fd != own_fd || serving > 1))) return;
    int mask = 1 + roll(3);
    if (!on_epoll && serving && slot->peer < 0 && (mask & ~aeGetFileEvents(el, fd))) return;
    if (!roll(4)) mask |= AE_BARRIER;
    int first = roll(2), data = roll(100);
    int status = aeCreateFileEvent(el, fd, mask, first ? file_a : file_b, (void *)(intptr_t)data);
    int error = status == AE_OK ? 0 : errno;
    say("create %d mask=%d proc=%c data=%d -> %d errno=%d", fd, mask, first ? 'a' : 'b', data,
        status, error);
}

static void delete_file(int fd, int mask) {
    if (!(aeGetFileEvents(el, fd) & ~mask & BOTH)) mask |= AE_BARRIER;
    aeDeleteFileEvent(el, fd, mask);
    int left = aeGetFileEvents(el, fd);
    say("delete %d mask=%d -> %d", fd, mask, left);
    if (!serving) return;
    slot_of(fd)->lost_interest = 1;
    if (!(left & BOTH)) slot_of(fd)->removed = 1;
}

static void reopen(int fd) {
    if (serving) return;
    delete_file(fd, BOTH);
    hang_up(fd);
    open_slot(fd);
    say("reopen %d", fd);
}

static void resize(void) {
    int size = FIRST_FD + roll(4 * SLOTS);
    if (serving && size < END_FD && size > head().maxfd) return;
    say("resize %d -> %d", size, aeResizeSetSize(el, size));
}

/* ---- Timers ---- */

/* Whether the timers due at `time` have the same order by age, newest first, as by deadline. */
static int order_agrees(long long time) {
    long long last = time + 1;
    for (int id = 0; id < timer_count; id++) {
        if (!timers[id].live || timers[id].deadline > time) continue;
        if (timers[id].deadline >= last) return 0;
        last = timers[id].deadline;
    }
    return 1;
}

/* Chooses a delay that causes neither a tie nor a disputed order. */
static int schedule(int id) {
    for (int delay = roll(3) ? roll(20) : 0;; delay++) {
        int tie = 0;
        timers[id].deadline = now_ms + delay;
        for (int other = 0; other < timer_count; other++)
            tie |= other != id && timers[other].live && timers[other].deadline == now_ms + delay;
        if (!tie && (delay > 0 || order_agrees(now_ms))) return delay;
    }
}

static void forget_batch(void) {
    if (serving) return;
    for (int i = 0; i < SLOTS; i++) slots[i].lost_interest = slots[i].removed = 0;
}

static int on_timer(aeEventLoop *loop, long long id, void *data) {
    struct timer *timer = data;
    int index = (int)(timer - timers);
    say("timer %lld data=%d late=%lld loop=%d", id, index, now_ms - timer->deadline, loop == el);
    forget_batch();
    timers_running++, timer->running++;
    react(-1);
    timers_running--, timer->running--;
    int next = roll(3) ? schedule(index) : AE_NOMORE;
    if (next == AE_NOMORE) timer->live = 0;
    say("again %d", next);
    return next;
}

static void on_finalize(aeEventLoop *loop, void *data) {
    struct timer *timer = data;
    if (loop != el || timer->live || timer->running || deleting_timer)
        say("finalized-too-early %d", (int)(timer - timers));
    timer->finalized++;
}

static void create_timer(void) {
    if (timer_count == MAX_TIMERS) return;
    int index = timer_count++;
    timers[index] = (struct timer){.live = 1};
    int delay = schedule(index);
    aeEventFinalizerProc *finalizer = roll(4) ? on_finalize : NULL;
    say("set %d -> %lld", delay, aeCreateTimeEvent(el, delay, on_timer, &timers[index], finalizer));
}

static void delete_timer(int id) {
    if (id < timer_count) timers[id].live = 0;
    deleting_timer = 1;
    say("cancel %d -> %d", id, aeDeleteTimeEvent(el, id));
    deleting_timer = 0;
}

static void pass_time(void) {
    for (int ms = roll(15); ms > 0 && order_agrees(now_ms + 1); ms--) now_ms++;
    say("clock %lld", now_ms);
}

/* ---- Turns ---- */

static void before_sleep(aeEventLoop *loop) {
    say("before loop=%d", loop == el);
    forget_batch();
    if (depth == 1 && main_turns && --main_turns == 0) {
        main_turns = 1;
        aeStop(el);
    }
    react(-1);
}

static void after_sleep(aeEventLoop *loop) {
    say("after loop=%d", loop == el);
    serving++;
    react(-1);
    serving--;
}

static void set_hooks(void) {
    /* aeMain relies on the before-sleep hook to stop it. */
    int before = roll(4) || main_turns, after = roll(4) != 0;
    aeSetBeforeSleepProc(el, before ? before_sleep : NULL);
    aeSetAfterSleepProc(el, after ? after_sleep : NULL);
    say("hooks %d %d", before, after);
}

static void turn(int flags) {
    if (depth == MAX_DEPTH) return;
    if (timers_running) flags &= ~AE_TIME_EVENTS;
    if (!(flags & AE_DONT_WAIT)) aeSetDontWait(el, 1);
    say("turn flags=%d", flags);
    turn_at[++depth] = ++last_turn;
    int processed = take_turn(el, flags);
    depth--;
    say("turned -> %d", processed);
    forget_batch();
}

static void run_main(void) {
    main_turns = 1 + roll(3);
    set_hooks();
    aeSetDontWait(el, 1);
    say("main %d", main_turns);
    turn_at[++depth] = ++last_turn;
    aeMain(el);
    depth--;
    main_turns = 0;
    say("stopped");
    forget_batch();
}

/* One random call, of those that are allowed anywhere. */
static void act(int own_fd) {
    int fd = own_fd >= 0 && roll(2) ? own_fd : FIRST_FD + roll(SLOTS), choice = roll(100);
    if (choice < 25) {
        create_file(fd, own_fd);
    } else if (choice < 40) {
        delete_file(fd, roll(8));
    } else if (choice < 60) {
        change_readiness(fd);
    } else if (choice < 63) {
        reopen(fd);
    } else if (choice < 70) {
        say("get %d -> %d data=%d size=%d,%d maxfd=%d stop=%d", fd, aeGetFileEvents(el, fd),
            (int)(intptr_t)aeGetFileClientData(el, fd), aeGetSetSize(el), head().setsize,
            head().maxfd, head().stop);
    } else if (choice < 78) {
        create_timer();
    } else if (choice < 84) {
        int back = roll(6);
        delete_timer(timer_count > back ? timer_count - back : 0);
    } else if (choice < 88) {
        resize();
    } else if (choice < 91) {
        set_hooks();
    } else if (choice < 93) {
        int mask = roll(4);
        say("wait %d mask=%d -> %d", fd, mask, aeWait(fd, mask, 0));
    } else if (choice < 94) {
        aeStop(el);
        say("stop");
    } else {
        turn(roll(32));
    }
}

static void run_script(long seed) {
    random_state = (uint64_t)seed * 0x9e3779b97f4a7c15u;
    now_ms = 1000, fuel = FUEL, timer_count = 0, last_turn = polled_turn = 0;
    say("seed %ld", seed);
    need((el = aeCreateEventLoop(END_FD - 1 + roll(8))) != NULL, "aeCreateEventLoop");
    for (int fd = FIRST_FD; fd < END_FD; fd++) open_slot(fd);
    set_hooks();

    for (int step = 0; step < STEPS; step++) {
        int choice = roll(100);
        if (choice < 55) act(-1);
        else if (choice < 70) pass_time();
        else if (choice < 82) turn(roll(32) | AE_ALL_EVENTS);
        else if (choice < 94) turn(roll(32));
        else if (choice < 97) aeSetDontWait(el, 0);
        else run_main();
    }

    fuel = 0;
    for (int id = 0; id < timer_count; id++)
        if (timers[id].live) delete_timer(id);
    turn(AE_ALL_EVENTS | AE_DONT_WAIT);
    aeDeleteEventLoop(el);
    for (int id = 0; id < timer_count; id++) say("finalized %d -> %d", id, timers[id].finalized);
    for (int fd = FIRST_FD; fd < END_FD; fd++) hang_up(fd), close(fd);
}

int main(int argc, char **argv) {
    if (argc < 3) {
        fprintf(stderr, "usage: replay FIRST_SEED COUNT [LIBAE_TRACE]\n");
        return 2;
    }
    const char *backend = getenv("AE_BACKEND");
    on_epoll = !backend || !strcmp(backend, "epoll");
    on_uring = backend && !strcmp(backend, "uring");
    signal(SIGPIPE, SIG_IGN);
    follow(argv[3]);
    for (long seed = atol(argv[1]), end = seed + atol(argv[2]); seed < end; seed++) {
        alarm(30); /* A script that blocks ends the run. */
        run_script(seed);
        need(!fflush(stdout), "writing the trace");
    }
    return 0;
}
