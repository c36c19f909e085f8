/* What only Valkey's header has. */
#include "check.h"

#include <stdatomic.h>
#include <sys/time.h>

static aeEventLoop *shared;
static int polled, last_ready;

static void count_ready(UNUSED aeEventLoop *el, int ready) { last_ready = ready; }

static void *poll_now(UNUSED void *none) {
    polled = aePoll(shared, &(struct timeval){0, 0});
    return NULL;
}

/* Like Valkey's, this poll removes itself once it has a result. */
static int take_result(aeEventLoop *el) {
    aeSetCustomPollProc(el, NULL);
    aeSetPollProtect(el, 0);
    return polled;
}

static void offload(aeEventLoop *el) {
    shared = el;
    aeSetPollProtect(el, 1);
    on_a_thread(poll_now);
    aeSetCustomPollProc(el, take_result);
}

static int can_offload(void) { return strcmp(aeGetApiName(), "uring") != 0; }

CASE(first_timer_id_is_one) { EQ(aeCreateTimeEvent(el, 1000, note_t, NULL, NULL), 1); }

static TIME_PROC(again_in_30_days) { return note('t'), 30LL * 24 * 3600 * 1000; }
/* Its low 32 bits are those of AE_NOMORE. */
static TIME_PROC(again_in_50_days) { return note('t'), 0xffffffffLL; }

CASE(timer_results_have_64_bits) {
    aeCreateTimeEvent(el, 0, again_in_30_days, NULL, NULL);
    long long id = aeCreateTimeEvent(el, 0, again_in_50_days, NULL, NULL);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 2);
    usleep(2000);
    EQ(aeProcessEvents(el, NOW), 0);
    SAW("tt");
    OK(aeDeleteTimeEvent(el, id));
}

CASE(after_sleep_gets_the_count_of_this_poll) {
    Pair pairs[] = {quiet_pair(), quiet_pair(), quiet_pair()};
    aeSetAfterSleepProc(el, count_ready);
    for (int i = 0; i < 3; i++) OK(aeCreateFileEvent(el, pairs[i].fd, AE_READABLE, note_r, NULL));
    for (int i = 0; i <= 3; i++) {
        EQ(aeProcessEvents(el, NOW | HOOKS), i);
        EQ(last_ready, i);
        if (i < 3) send_byte(pairs[i].peer);
    }
    SAW("rrrrrr");
    aeCreateTimeEvent(el, 0, note_t, NULL, NULL);
    EQ(aeProcessEvents(el, AE_TIME_EVENTS | HOOKS), 1);
    EQ(last_ready, 0);
    SAW("t");
}

CASE(turn_serves_what_another_thread_polled) {
    Pair early = readable_pair(), late = quiet_pair();
    OK(aeCreateFileEvent(el, early.fd, AE_READABLE, note_r, NULL));
    OK(aeCreateFileEvent(el, late.fd, AE_READABLE, note_w, NULL));
    aeSetAfterSleepProc(el, count_ready);
    offload(el);
    EQ(polled, can_offload());
    /* Only a poll by the loop itself would see this. */
    if (can_offload()) send_byte(late.peer);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS | HOOKS), 1);
    EQ(last_ready, 1);
    SAW("r");
    EQ(aeProcessEvents(el, NOW), 1 + can_offload());
}

static int still_polling(UNUSED aeEventLoop *el) { return note('p'), 0; }

CASE(custom_poll_takes_the_place_of_the_sleep) {
    OK(aeCreateFileEvent(el, readable_pair().fd, AE_READABLE, note_r, NULL));
    aeCreateTimeEvent(el, 0, note_t, NULL, NULL);
    aeSetBeforeSleepProc(el, note_b);
    aeSetCustomPollProc(el, still_polling);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS | HOOKS), 1);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 0);
    SAW("bptp");
}

static FILE_PROC(note_name) { take_byte(fd), note(*(char *)data); }

/* While Valkey loads data, it takes a few turns and then none for a long time. The last of them
 * often comes before the I/O thread has polled. */
CASE(arrival_order_survives_an_unfinished_offload) {
    Pair served = readable_pair(), other = quiet_pair();
    OK(aeCreateFileEvent(el, served.fd, AE_READABLE, note_name, "s"));
    OK(aeCreateFileEvent(el, other.fd, AE_READABLE, note_name, "o"));
    EQ(aeProcessEvents(el, NOW), 1);
    aeSetPollProtect(el, 1);
    aeSetCustomPollProc(el, still_polling);
    EQ(aeProcessEvents(el, NOW), 0);
    offload(el);
    SAW("sp");

    send_byte(other.peer), send_byte(served.peer);
    EQ(aeProcessEvents(el, NOW) + aeProcessEvents(el, NOW), 2);
    /* Only these two backends know in which order descriptors became ready. */
    if (!strcmp(aeGetApiName(), "epoll") || !strcmp(aeGetApiName(), "uring")) SAW("os");
}

CASE(reused_descriptor_gets_no_event_from_an_earlier_poll) {
    Pair old = readable_pair(), fresh = quiet_pair();
    OK(aeCreateFileEvent(el, old.fd, AE_READABLE, note_r, NULL));
    offload(el);
    aeDeleteFileEvent(el, old.fd, AE_READABLE);
    EQ(dup2(fresh.fd, old.fd), old.fd);
    OK(aeCreateFileEvent(el, old.fd, AE_READABLE, note_r, NULL));
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 0);
    SAW("");
}

CASE(other_thread_sees_changes_made_since_the_last_turn) {
    int before = quiet_pair().fd, during = quiet_pair().fd;
    OK(aeCreateFileEvent(el, before, AE_READABLE, note_r, NULL));
    OK(aeCreateFileEvent(el, during, AE_READABLE, note_r, NULL));
    OK(aeCreateFileEvent(el, before, AE_WRITABLE, note_w, NULL));
    aeSetPollProtect(el, 1);
    OK(aeCreateFileEvent(el, during, AE_WRITABLE, note_w, NULL));
    shared = el;
    on_a_thread(poll_now);
    aeSetCustomPollProc(el, take_result);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 2);
    SAW("ww");
}

static int poll_without_limit(aeEventLoop *el) { return aePoll(el, NULL); }
static int quiet_fd;
static HOOK(want_to_write) { OK(aeCreateFileEvent(el, quiet_fd, AE_WRITABLE, note_w, NULL)); }

CASE(custom_poll_may_poll_on_the_loops_thread) {
    OK(aeCreateFileEvent(el, quiet_fd = quiet_pair().fd, AE_READABLE, note_r, NULL));
    long long start = micros();
    EQ(aePoll(el, &(struct timeval){0, 20000}), 0);
    CHECK(micros() - start >= 20000);
    aeSetBeforeSleepProc(el, want_to_write);
    aeSetCustomPollProc(el, poll_without_limit);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS | HOOKS), 1);
    SAW("w");
}

enum { IDLE, POLLING, DONE, QUIT, BOUNCES = 500 };
static atomic_int state;
static int bounces;

static void *poll_on_request(void *none) {
    for (int now; (now = state) != QUIT; usleep(20)) {
        if (now == POLLING) poll_now(none), atomic_compare_exchange_strong(&state, &now, DONE);
    }
    return NULL;
}

static int result_if_done(aeEventLoop *el) {
    if (state != DONE) return usleep(20), 0;
    state = IDLE;
    return take_result(el);
}

static HOOK(request_poll) {
    if (state != IDLE) return;
    aeSetPollProtect(el, 1);
    state = POLLING;
    aeSetCustomPollProc(el, result_if_done);
}

/* Passes the byte to the other end, and registers that end in place of this one. */
static FILE_PROC(bounce) {
    Pair *pair = data;
    take_byte(fd), send_byte(fd);
    aeDeleteFileEvent(el, fd, AE_READABLE);
    OK(aeCreateFileEvent(el, pair->fd + pair->peer - fd, AE_READABLE, bounce, pair));
    if (++bounces == BOUNCES) aeStop(el);
}

CASE(events_change_while_another_thread_polls) {
    Pair pairs[] = {readable_pair(), readable_pair(), readable_pair()};
    for (int i = 0; i < 3; i++) OK(aeCreateFileEvent(el, pairs[i].fd, AE_READABLE, bounce, &pairs[i]));
    pthread_t thread;
    shared = el;
    OK(pthread_create(&thread, NULL, poll_on_request, NULL));
    aeSetBeforeSleepProc(el, request_poll);
    aeMain(el);
    state = QUIT;
    OK(pthread_join(thread, NULL));
    CHECK(bounces >= BOUNCES);
}
