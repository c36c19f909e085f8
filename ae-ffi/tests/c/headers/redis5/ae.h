/* Redis 4 and 5, where flag 8 asks for the after-sleep hook, with redis-cluster-proxy's privdata. */
#include "../common.h"

#define AE_BARRIER 4
#define AE_CALL_AFTER_SLEEP 8
#define PRIVDATA(el) (&(el)->privdata)

struct aeEventLoop {
    int maxfd, setsize;
    long long timeEventNextId;
    long lastTime;
    void *events, *fired, *timeEventHead;
    int stop;
    void *apidata;
    aeBeforeSleepProc *beforesleep, *aftersleep;
    void *privdata;
};

void aeSetAfterSleepProc(aeEventLoop *, aeBeforeSleepProc *);
int aeResizeSetSize(aeEventLoop *, int);
