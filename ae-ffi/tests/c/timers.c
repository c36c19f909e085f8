/* Time events and their finalizers. */
#include "check.h"

CASE(timer_ids_only_increase) {
    for (long long id = 0; id < 100; id++) {
        EQ(aeCreateTimeEvent(el, 0, note_t, NULL, NULL), id);
        if (id % 2) OK(aeDeleteTimeEvent(el, id));
        EQ(aeDeleteTimeEvent(el, id - 1), AE_ERR);
        EQ(aeProcessEvents(el, NOW), !(id % 2));
        EQ(aeDeleteTimeEvent(el, id), AE_ERR);
    }
    EQ(aeDeleteTimeEvent(el, 100), AE_ERR);
    EQ(aeDeleteTimeEvent(el, -1), AE_ERR);
}

static TIME_PROC(three_times) {
    static int calls;
    long long *since = data;
    EQ(id, 0);
    CHECK(micros() - *since >= 5000);
    note('t');
    *since = micros();
    if (++calls < 3) return 5;
    aeStop(el);
    return AE_NOMORE;
}

CASE(timer_repeats_and_is_never_early) {
    long long since = micros();
    EQ(aeCreateTimeEvent(el, 5, three_times, &since, NULL), 0);
    aeMain(el);
    SAW("ttt");
}

CASE(finalizer_runs_once_after_the_handler) {
    int data;
    aeCreateTimeEvent(el, 0, note_t, &data, note_f);
    EQ(aeProcessEvents(el, NOW), 1);
    EQ(last_data, &data);
    for (int i = 0; i < 3; i++) EQ(aeProcessEvents(el, NOW), 0);
    SAW("tf");
}

static TIME_PROC(delete_self) {
    OK(aeDeleteTimeEvent(el, id));
    EQ(aeDeleteTimeEvent(el, id), AE_ERR);
    EQ(aeProcessEvents(el, NOW), 0);
    note('t');
    return 0;
}

CASE(finalizer_waits_for_its_handler) {
    aeCreateTimeEvent(el, 0, delete_self, NULL, note_f);
    EQ(aeProcessEvents(el, NOW), 1);
    EQ(aeProcessEvents(el, NOW), 0);
    SAW("tf");
}

/* Nothing else ends the sleep, so a finalizer that comes after it never comes. */
static FINALIZER(wake) { note('f'), send_byte(*(int *)data); }

CASE(finalizer_runs_before_the_sleep_not_in_delete) {
    Pair pair = quiet_pair();
    OK(aeCreateFileEvent(el, pair.fd, AE_READABLE, note_r, NULL));
    OK(aeDeleteTimeEvent(el, aeCreateTimeEvent(el, 0, note_t, &pair.peer, wake)));
    SAW("");
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 1);
    SAW("fr");
}

static HOOK(delete_first_timer) { OK(aeDeleteTimeEvent(el, 0)), note('b'); }

CASE(finalizer_runs_between_the_hook_and_the_sleep) {
    Pair pair = quiet_pair();
    OK(aeCreateFileEvent(el, pair.fd, AE_READABLE, note_r, NULL));
    aeCreateTimeEvent(el, 0, note_t, &pair.peer, wake);
    aeSetBeforeSleepProc(el, delete_first_timer);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS | HOOKS), 1);
    SAW("bfr");
}

static FINALIZER(use_the_loop) {
    EQ(el, data);
    EQ(aeDeleteTimeEvent(el, 0), AE_ERR);
    OK(aeDeleteTimeEvent(el, 1));
    EQ(aeProcessEvents(el, AE_FILE_EVENTS | AE_DONT_WAIT), 0);
    EQ(aeCreateTimeEvent(el, 0, note_t, NULL, NULL), 2);
}

CASE(finalizer_may_call_the_loop) {
    aeCreateTimeEvent(el, 1000000, note_t, el, use_the_loop);
    aeCreateTimeEvent(el, 1000000, note_t, NULL, note_f);
    OK(aeDeleteTimeEvent(el, 0));
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 1);
    SAW("ft");
}

static FINALIZER(set_another) {
    note('f');
    EQ(aeGetSetSize(el), 16);
    /* Otherwise a finalizer that sets its timer again would keep the loop alive for ever. */
    FAILS(aeCreateTimeEvent(el, 0, note_t, NULL, note_f), EINVAL);
}

CASE(finalizers_run_at_destruction) {
    aeEventLoop *doomed = aeCreateEventLoop(16);
    aeCreateTimeEvent(doomed, 0, note_t, NULL, note_f);
    aeCreateTimeEvent(doomed, 1000000, note_t, NULL, set_another);
    OK(aeDeleteTimeEvent(doomed, aeCreateTimeEvent(doomed, 0, note_t, NULL, note_f)));
    SAW("");
    aeDeleteEventLoop(doomed);
    SAW("fff");
}
