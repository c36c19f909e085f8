/* Redis 8, whose struct ends in two pointers that belong to the program. */
#include "../since_redis6.h"

#define PRIVDATA(el) (&(el)->privdata[1])

struct aeEventLoop {
    int maxfd, setsize;
    long long timeEventNextId;
    int nevents;
    void *events, *fired, *timeEventHead;
    int stop;
    void *apidata;
    aeBeforeSleepProc *beforesleep, *aftersleep;
    int flags;
    void *privdata[2];
};

void aeSetAfterSleepProc(aeEventLoop *, aeBeforeSleepProc *);
