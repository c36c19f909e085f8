/* Flags, hooks, stopping and nested turns. */
#include "check.h"

static void set_hooks(aeEventLoop *el) {
    aeSetBeforeSleepProc(el, note_b);
    aeSetAfterSleepProc(el, note_a);
}

CASE(flags_choose_the_parts_of_a_turn) {
    set_hooks(el);
    EQ(aeProcessEvents(el, NOW | HOOKS), 0);
    OK(aeCreateFileEvent(el, readable_pair().fd, AE_READABLE, note_r, NULL));
    aeCreateTimeEvent(el, 0, note_t, NULL, NULL);
    EQ(aeProcessEvents(el, HOOKS), 0);
    SAW("");
    EQ(aeProcessEvents(el, AE_FILE_EVENTS | AE_CALL_BEFORE_SLEEP), 1);
    SAW("br");
    EQ(aeProcessEvents(el, AE_FILE_EVENTS | AE_CALL_AFTER_SLEEP), 1);
    SAW("ar");
    EQ(aeProcessEvents(el, AE_ALL_EVENTS | HOOKS), 2);
    SAW("bart");
    aeSetBeforeSleepProc(el, NULL);
    aeSetAfterSleepProc(el, NULL);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS | HOOKS), 1);
    SAW("r");
}

CASE(time_events_alone_serve_files_too) {
    OK(aeCreateFileEvent(el, readable_pair().fd, AE_READABLE, note_r, NULL));
    EQ(aeProcessEvents(el, AE_TIME_EVENTS), 1);
    SAW("r");
}

CASE(dont_wait_is_a_standing_switch) {
    OK(aeCreateFileEvent(el, quiet_pair().fd, AE_READABLE, note_r, NULL));
    aeSetDontWait(el, 1);
    for (int i = 0; i < 3; i++) EQ(aeProcessEvents(el, AE_ALL_EVENTS), 0);
    aeSetDontWait(el, 0);
    aeCreateTimeEvent(el, 20, note_t, NULL, NULL);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 1);
    SAW("t");
}

static FILE_PROC(stop) { note('s'), aeStop(el); }

CASE(main_clears_stop_and_finishes_its_turn) {
    set_hooks(el);
    OK(aeCreateFileEvent(el, readable_pair().fd, AE_READABLE, stop, NULL));
    aeCreateTimeEvent(el, 0, note_t, NULL, NULL);
    aeStop(el);
    aeMain(el);
    SAW("bast");
    aeMain(el);
    SAW("bas");
}

static int nesting;

static void nest(aeEventLoop *el, int processed) {
    note('(');
    if (++nesting < 3) EQ(aeProcessEvents(el, NOW | HOOKS), processed);
    nesting--;
    note(')');
}

static FILE_PROC(nesting_file) { nest(el, 1); }
static HOOK(nesting_hook) { nest(el, 0); }
static TIME_PROC(nesting_timer) { return nest(el, 1), AE_NOMORE; }

CASE(nested_turn_reenters_a_file_handler) {
    set_hooks(el);
    OK(aeCreateFileEvent(el, readable_pair().fd, AE_READABLE, nesting_file, NULL));
    EQ(aeProcessEvents(el, NOW | HOOKS), 1);
    SAW("ba(ba(ba()))");
}

CASE(nested_turn_reenters_the_hooks) {
    OK(aeCreateFileEvent(el, quiet_pair().fd, AE_READABLE, note_r, NULL));
    set_hooks(el);
    aeSetBeforeSleepProc(el, nesting_hook);
    EQ(aeProcessEvents(el, NOW | HOOKS), 0);
    SAW("((()a)a)a");
    set_hooks(el);
    aeSetAfterSleepProc(el, nesting_hook);
    EQ(aeProcessEvents(el, NOW | HOOKS), 0);
    SAW("b(b(b()))");
}

CASE(nested_turn_skips_a_running_timer) {
    aeCreateTimeEvent(el, 0, nesting_timer, NULL, NULL);
    aeCreateTimeEvent(el, 0, note_t, NULL, NULL);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("(t)");
}

static FILE_PROC(move_the_tables) {
    note('m');
    OK(aeResizeSetSize(el, 4096));
    for (int i = 0; i < 40; i++)
        OK(aeCreateFileEvent(el, quiet_pair().fd, AE_READABLE, note_r, NULL));
    for (int i = 0; i < 1000; i++) aeCreateTimeEvent(el, 1000000, note_t, NULL, NULL);
}

CASE(handler_may_grow_the_loop) {
    int fd = readable_pair().fd;
    OK(aeCreateFileEvent(el, fd, AE_READABLE, move_the_tables, NULL));
    OK(aeCreateFileEvent(el, fd, AE_WRITABLE, note_w, &fd));
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("mw");
    EQ(last_data, &fd);
}
