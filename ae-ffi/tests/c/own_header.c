/* A program that keeps its own declarations of Redis 7.0's loop, and reaches into the struct. */
#include <assert.h>
#include <unistd.h>

struct loop {
    int maxfd, setsize;
    long long next_id;
    void *events, *fired, *timers;
    int stop;
    void *api, *before, *after;
    int flags;
    /* Other headers go on, as Redis 8's does with privdata. These words belong to the program. */
    void *more[16];
};

typedef void handler(struct loop *, int, void *, int);
struct loop *aeCreateEventLoop(int);
int aeCreateFileEvent(struct loop *, int, int, handler *, void *);
void aeDeleteFileEvent(struct loop *, int, int);
int aeResizeSetSize(struct loop *, int);
void aeStop(struct loop *);
void aeMain(struct loop *);
void aeDeleteEventLoop(struct loop *);

static void stop_third_time(struct loop *el, int fd, void *calls, int mask) {
    assert(fd == el->maxfd && mask == 2 && !el->stop);
    el->stop = ++*(int *)calls == 3;
}

int main(void) {
    int ends[2], calls = 0;
    struct loop *el = aeCreateEventLoop(64);
    assert(el && el->maxfd == -1 && el->setsize == 64 && !el->stop);
    for (int i = 0; i < 16; i++) assert(!el->more[i]), el->more[i] = ends;
    assert(pipe(ends) == 0);
    assert(aeCreateFileEvent(el, ends[1], 2, stop_third_time, &calls) == 0);
    assert(aeCreateFileEvent(el, ends[0], 1, stop_third_time, &calls) == 0);
    assert(aeResizeSetSize(el, 100) == 0 && el->setsize == 100);
    aeStop(el);
    assert(el->stop);
    aeMain(el);
    assert(calls == 3);
    aeDeleteFileEvent(el, ends[1], 2);
    assert(el->maxfd == ends[0]);
    aeDeleteFileEvent(el, ends[0], 1);
    assert(el->maxfd == -1);
    for (int i = 0; i < 16; i++) assert(el->more[i] == ends);
    aeDeleteEventLoop(el);
    return 0;
}
