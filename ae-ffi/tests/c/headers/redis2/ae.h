/* Redis 2.6 and wrk: no barrier, no after-sleep hook and no resizing. Like theirs, this header uses
 * time_t and includes nothing that declares it. */
#include "../common.h"

struct aeEventLoop {
    int maxfd, setsize;
    long long timeEventNextId;
    time_t lastTime;
    void *events, *fired, *timeEventHead;
    int stop;
    void *apidata;
    aeBeforeSleepProc *beforesleep;
};
