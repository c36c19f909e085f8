/* File events, the set size and aeWait. */
#include "check.h"

CASE(masks_merge_and_part) {
    int fd = readable_pair().fd;
    EQ(aeGetFileEvents(el, fd), AE_NONE);
    OK(aeCreateFileEvent(el, fd, AE_READABLE, note_r, NULL));
    OK(aeCreateFileEvent(el, fd, AE_WRITABLE, note_w, NULL));
    EQ(aeGetFileEvents(el, fd), BOTH);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("rw");
    EQ(last_fd, fd);
    aeDeleteFileEvent(el, fd, AE_WRITABLE);
    EQ(aeGetFileEvents(el, fd), AE_READABLE);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("r");
    aeDeleteFileEvent(el, fd, AE_READABLE);
    aeDeleteFileEvent(el, fd, AE_READABLE);
    EQ(aeProcessEvents(el, NOW), 0);
    SAW("");
}

CASE(one_client_data) {
    int fd = readable_pair().fd, first, second;
    EQ(aeGetFileClientData(el, fd), NULL);
    OK(aeCreateFileEvent(el, fd, AE_READABLE, note_r, &first));
    EQ(aeGetFileClientData(el, fd), &first);
    OK(aeCreateFileEvent(el, fd, AE_WRITABLE, note_w, &second));
    aeDeleteFileEvent(el, fd, AE_WRITABLE);
    EQ(aeGetFileClientData(el, fd), &second);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("r");
    EQ(last_data, &second);
    aeDeleteFileEvent(el, fd, AE_READABLE);
    EQ(aeGetFileClientData(el, fd), NULL);
}

CASE(same_function_is_called_once) {
    int fd = readable_pair().fd;
    OK(aeCreateFileEvent(el, fd, AE_READABLE, note_r, NULL));
    for (int barrier = 0; barrier <= AE_BARRIER; barrier += AE_BARRIER) {
        OK(aeCreateFileEvent(el, fd, AE_WRITABLE | barrier, note_r, NULL));
        EQ(aeProcessEvents(el, NOW), 1);
        SAW("r");
        EQ(last_mask, BOTH);
    }
}

CASE(barrier_writes_first) {
    int fd = readable_pair().fd;
    OK(aeCreateFileEvent(el, fd, AE_READABLE, note_r, NULL));
    OK(aeCreateFileEvent(el, fd, AE_WRITABLE | AE_BARRIER, note_w, NULL));
    EQ(aeGetFileEvents(el, fd), BOTH | AE_BARRIER);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("wr");
    aeDeleteFileEvent(el, fd, AE_WRITABLE);
    EQ(aeGetFileEvents(el, fd), AE_READABLE);
    OK(aeCreateFileEvent(el, fd, AE_WRITABLE, note_w, NULL));
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("rw");
}

static FILE_PROC(delete_both) {
    note('d');
    aeDeleteFileEvent(el, fd, BOTH);
    aeDeleteFileEvent(el, *(int *)data, BOTH);
}

CASE(deleted_events_do_not_fire) {
    int one = readable_pair().fd, other = readable_pair().fd;
    OK(aeCreateFileEvent(el, one, AE_WRITABLE, note_w, NULL));
    OK(aeCreateFileEvent(el, one, AE_READABLE, delete_both, &other));
    OK(aeCreateFileEvent(el, other, AE_READABLE, delete_both, &one));
    EQ(aeProcessEvents(el, NOW), 2);
    SAW("d");
}

CASE(hang_up_wakes_the_reader) {
    int ends[2];
    OK(pipe(ends));
    OK(aeCreateFileEvent(el, ends[0], AE_READABLE, note_r, NULL));
    EQ(aeProcessEvents(el, NOW), 0);
    close(ends[1]);
    EQ(aeProcessEvents(el, AE_FILE_EVENTS), 1);
    SAW("r");
    aeDeleteFileEvent(el, ends[0], AE_READABLE);
    close(ends[0]);
}

CASE(set_size_limits_descriptors) {
    int fd = readable_pair().fd;
    EQ(aeGetSetSize(el), SETSIZE);
    OK(aeResizeSetSize(el, fd));
    FAILS(aeCreateFileEvent(el, fd, AE_READABLE, note_r, NULL), ERANGE);
    OK(aeResizeSetSize(el, fd + 1));
    OK(aeCreateFileEvent(el, fd, AE_READABLE, note_r, NULL));
    EQ(aeResizeSetSize(el, fd), AE_ERR);
    EQ(aeGetSetSize(el), fd + 1);
    OK(aeResizeSetSize(el, 100000));
    EQ(aeGetSetSize(el), 100000);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("r");
}

CASE(wait_reports_readiness) {
    Pair pair = quiet_pair();
    long long start = micros();
    EQ(aeWait(pair.fd, AE_READABLE, 20), 0);
    CHECK(micros() - start >= 20000);
    EQ(aeWait(pair.fd, BOTH, 0), AE_WRITABLE);
    send_byte(pair.peer);
    EQ(aeWait(pair.fd, AE_READABLE, -1), AE_READABLE);
    EQ(aeWait(pair.fd, BOTH, LLONG_MAX), BOTH);
}

static Pair replacement;

/* Deletes, closes, and gives the number and the other direction to another socket. */
static FILE_PROC(reconnect) {
    aeDeleteFileEvent(el, fd, AE_WRITABLE);
    EQ(dup2(replacement.fd, fd), fd);
    char byte;
    EQ(read(((Pair *)data)->peer, &byte, 1), 0);
    OK(aeCreateFileEvent(el, fd, AE_READABLE, note_r, data));
}

CASE(swap_of_directions_may_close_in_between) {
    Pair first = quiet_pair();
    replacement = quiet_pair();
    OK(aeCreateFileEvent(el, first.fd, AE_WRITABLE, reconnect, &first));
    EQ(aeProcessEvents(el, NOW), 1);
    EQ(aeProcessEvents(el, NOW), 0);
    send_byte(replacement.peer);
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("r");
}

/* Only a system call could tell that the descriptor is closed, and io_uring makes none for a swap. */
static FILE_PROC(swap_after_close) {
    aeDeleteFileEvent(el, fd, AE_WRITABLE);
    OK(close(fd));
    int added = aeCreateFileEvent(el, fd, AE_READABLE, note_r, data);
    EQ(added, strcmp(aeGetApiName(), "uring") ? AE_ERR : AE_OK);
    aeDeleteFileEvent(el, fd, AE_READABLE);
    note('s');
}

CASE(swap_of_directions_is_not_examined_on_io_uring) {
    OK(aeCreateFileEvent(el, dup(quiet_pair().fd), AE_WRITABLE, swap_after_close, NULL));
    EQ(aeProcessEvents(el, NOW), 1);
    SAW("s");
}
