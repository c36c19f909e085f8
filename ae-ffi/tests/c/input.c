/* Bad arguments, and the choice of backend. */
#include "check.h"

CASE(null_loop_is_refused) {
    int fd = quiet_pair().fd;
    FAILS(aeCreateFileEvent(NULL, fd, AE_READABLE, note_r, NULL), EINVAL);
    FAILS(aeCreateTimeEvent(NULL, 0, note_t, NULL, note_f), EINVAL);
    FAILS(aeDeleteTimeEvent(NULL, 0), EINVAL);
    FAILS(aeResizeSetSize(NULL, 1), EINVAL);
    FAILS(aeAfterFork(NULL), EINVAL);
    EQ(aeGetFileEvents(NULL, fd), AE_NONE);
    EQ(aeGetFileClientData(NULL, fd), NULL);
    CHECK(aeGetSetSize(NULL) <= 0);
    CHECK(aeProcessEvents(NULL, NOW) <= 0);
    aeDeleteFileEvent(NULL, fd, BOTH);
    aeSetBeforeSleepProc(NULL, note_b);
    aeSetAfterSleepProc(NULL, note_a);
    aeSetDontWait(NULL, 1);
    aeStop(NULL);
    aeMain(NULL);
    aeDeleteEventLoop(NULL);
    SAW("");
}

CASE(null_handler_is_refused) {
    int fd = readable_pair().fd;
    FAILS(aeCreateFileEvent(el, fd, AE_READABLE, NULL, NULL), EINVAL);
    FAILS(aeCreateTimeEvent(el, 0, NULL, NULL, NULL), EINVAL);
    EQ(aeGetFileEvents(el, fd), AE_NONE);
    EQ(aeProcessEvents(el, NOW), 0);
}

CASE(descriptor_out_of_range_is_refused) {
    int bad[] = {-1, INT_MIN, SETSIZE, INT_MAX};
    for (int i = 0; i < 4; i++) {
        FAILS(aeCreateFileEvent(el, bad[i], AE_READABLE, note_r, &i), ERANGE);
        EQ(aeGetFileEvents(el, bad[i]), AE_NONE);
        EQ(aeGetFileClientData(el, bad[i]), NULL);
        aeDeleteFileEvent(el, bad[i], BOTH);
    }
    EQ(aeProcessEvents(el, NOW), 0);
}

CASE(closed_descriptor_is_refused) {
    FAILS(aeCreateFileEvent(el, SETSIZE - 1, AE_READABLE, note_r, NULL), EBADF);
    EQ(aeGetFileEvents(el, SETSIZE - 1), AE_NONE);
    EQ(aeProcessEvents(el, NOW), 0);
}

CASE(negative_set_size_is_refused) {
    EQ(aeCreateEventLoop(-1), NULL);
    EQ(errno, EINVAL);
    EQ(aeResizeSetSize(el, -1), AE_ERR);
    EQ(aeGetSetSize(el), SETSIZE);
}

static TIME_PROC(hugely_later) { return note('h'), INT_MAX; }

CASE(huge_delays_neither_fire_nor_spin) {
    CHECK(aeCreateTimeEvent(el, LLONG_MAX, note_t, NULL, NULL) >= 0);
    CHECK(aeCreateTimeEvent(el, LLONG_MAX / 1000 + 1, note_t, NULL, NULL) >= 0);
    aeCreateTimeEvent(el, 0, hugely_later, NULL, NULL);
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 1);
    Pair pair = quiet_pair();
    pid_t child = fork();
    if (child == 0) usleep(30000), send_byte(pair.peer), _exit(0);
    OK(aeCreateFileEvent(el, pair.fd, AE_READABLE, note_r, NULL));
    EQ(aeProcessEvents(el, AE_ALL_EVENTS), 1);
    SAW("hr");
    reap(child);
}

CASE(negative_delays_are_due_at_once) {
    aeCreateTimeEvent(el, -1, note_t, NULL, NULL);
    aeCreateTimeEvent(el, LLONG_MIN, note_t, NULL, NULL);
    EQ(aeProcessEvents(el, NOW), 2);
}

CASE(api_name_is_the_backend) {
    OK(strcmp(aeGetApiName(), getenv("AE_BACKEND")));
}
