/* What ae.c takes from the program's header. These cases run with each header under headers/. */
#include "check.h"

#ifdef AE_PROTECT_POLL
static void after_sleep(UNUSED aeEventLoop *el, UNUSED int ready) { note('a'); }
#else
#define after_sleep note_a
#endif

static FILE_PROC(stop_by_field) { EQ(el->maxfd, fd), EQ(el->stop, 0), el->stop = 1; }

CASE(fields_follow_the_loop) {
    int low = quiet_pair().fd, high = readable_pair().fd;
    EQ(el->maxfd, -1), EQ(el->setsize, SETSIZE), EQ(aeGetSetSize(el), SETSIZE);
    OK(aeCreateFileEvent(el, high, AE_READABLE, stop_by_field, NULL));
    OK(aeCreateFileEvent(el, low, AE_READABLE, note_r, NULL));
    aeStop(el);
    EQ(el->stop, 1);
    aeMain(el);
    aeDeleteFileEvent(el, high, AE_READABLE);
    EQ(el->maxfd, low);
    long long next = el->timeEventNextId;
    EQ(aeCreateTimeEvent(el, 1000, note_t, NULL, NULL), next);
    EQ(el->timeEventNextId, next + 1);
}

static aeEventLoop *expected;
static FILE_PROC(check_file) { CHECK(el == expected), note('r'), aeStop(el); }
static TIME_PROC(check_timer) { return CHECK(el == expected), note('t'), AE_NOMORE; }
static FINALIZER(check_finalizer) { CHECK(el == expected), note('f'); }
static HOOK(check_hook) { CHECK(el == expected), note('b'); }

CASE(callbacks_get_the_programs_struct) {
    expected = el;
#ifdef PRIVDATA
    CHECK(!*PRIVDATA(el));
    *PRIVDATA(el) = &expected;
#endif
    OK(aeCreateFileEvent(el, readable_pair().fd, AE_READABLE, check_file, NULL));
    aeCreateTimeEvent(el, 0, check_timer, NULL, check_finalizer);
    aeSetBeforeSleepProc(el, check_hook);
    aeMain(el);
    SAW("brtf");
#ifdef PRIVDATA
    CHECK(*PRIVDATA(el) == &expected);
#endif
}

CASE(flags_mean_what_the_header_says) {
    OK(aeCreateFileEvent(el, readable_pair().fd, AE_READABLE, note_r, NULL));
    aeSetBeforeSleepProc(el, note_b);
#ifdef AE_CALL_AFTER_SLEEP
    aeSetAfterSleepProc(el, after_sleep);
    EQ(aeProcessEvents(el, NOW | AE_CALL_AFTER_SLEEP), 1);
    SAW("ar");
#endif
#ifdef AE_CALL_BEFORE_SLEEP
    EQ(aeProcessEvents(el, NOW | AE_CALL_BEFORE_SLEEP), 1);
    SAW("br");
#endif
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("r");
}

/* Every bit that the header has no name for could be a flag of a header that ae.c does not know. */
CASE(bits_that_the_header_does_not_name_are_refused) {
    unsigned masks = BOTH, flags = NOW;
#ifdef AE_BARRIER
    masks |= AE_BARRIER;
#endif
#ifdef AE_HIGH_PRIORITY
    masks |= AE_HIGH_PRIORITY;
#endif
#ifdef AE_CALL_BEFORE_SLEEP
    flags |= AE_CALL_BEFORE_SLEEP;
#endif
#ifdef AE_CALL_AFTER_SLEEP
    flags |= AE_CALL_AFTER_SLEEP;
#endif
    int fd = readable_pair().fd;
    OK(aeCreateFileEvent(el, fd, AE_READABLE, note_r, NULL));
    for (unsigned bit = 1; bit; bit <<= 1) {
        if (bit & ~masks) FAILS(aeCreateFileEvent(el, fd, AE_WRITABLE | bit, note_w, NULL), EINVAL);
        if (bit & ~masks) FAILS(aeWait(fd, AE_READABLE | bit, 0), EINVAL);
        if (bit & ~flags) FAILS(aeProcessEvents(el, NOW | bit), EINVAL);
    }
    EQ(aeGetFileEvents(el, fd), AE_READABLE);
    SAW("");
}
