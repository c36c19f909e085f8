/* Redis 2.6 and wrk: no barrier, no after-sleep hook and no resizing. */
#include "../common.h"

struct aeEventLoop {
    int maxfd, setsize;
    long long timeEventNextId;
    long lastTime;
    void *events, *fired, *timeEventHead;
    int stop;
    void *apidata;
    aeBeforeSleepProc *beforesleep;
};
