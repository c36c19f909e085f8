/* Valkey's header with priorities, which libae serves as a system that has none. */
#include "check.h"

static int clock_starts;

const char *monotonicInit(void) { return clock_starts++, "test"; }

CASE(creating_a_loop_starts_the_programs_clock) { EQ(clock_starts, 1); }

static void note_stats(UNUSED aeEventLoop *el, UNUSED uint64_t microseconds) { note('s'); }

CASE(priorities_are_unsupported_and_nothing_preempts) {
    FAILS(aeActuateQoSEventLoopIfSupported(el, 1, note_stats), ENOTSUP);
    OK(aeCreateFileEvent(el, readable_pair().fd, AE_READABLE | AE_HIGH_PRIORITY, note_r, NULL));
    aeSetQoSPreemptCheckInterval(el, 1);
    EQ(aeProcessQoSEventsPreemptively(el), 0);
    SAW("");
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("r");
}

CASE(high_priority_event_is_an_ordinary_one) {
    int fd = readable_pair().fd;
    EQ(aeWait(fd, AE_READABLE | AE_HIGH_PRIORITY, 0), AE_READABLE);
    OK(aeCreateFileEvent(el, fd, AE_READABLE | AE_HIGH_PRIORITY, note_r, NULL));
    OK(aeCreateFileEvent(el, fd, AE_WRITABLE | AE_BARRIER | AE_HIGH_PRIORITY, note_w, NULL));
    EQ(aeGetFileEvents(el, fd), BOTH | AE_BARRIER);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("wr");
    aeDeleteFileEvent(el, fd, AE_WRITABLE | AE_HIGH_PRIORITY);
    EQ(aeGetFileEvents(el, fd), AE_READABLE);
}
