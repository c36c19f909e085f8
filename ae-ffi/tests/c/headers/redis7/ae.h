/* Redis 6.2 to 7.4. */
#include "../since_redis6.h"

struct aeEventLoop {
    int maxfd, setsize;
    long long timeEventNextId;
    void *events, *fired, *timeEventHead;
    int stop;
    void *apidata;
    aeBeforeSleepProc *beforesleep, *aftersleep;
    int flags;
};

void aeSetAfterSleepProc(aeEventLoop *, aeBeforeSleepProc *);
