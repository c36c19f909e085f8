/* Valkey 8.1 and 9: wide timer results, a ready count after the sleep, and polls by other threads. */
#include <pthread.h>

#define TIMER_RESULT long long
#include "../since_redis6.h"

#define AE_PROTECT_POLL 32

struct timeval;
typedef void aeAfterSleepProc(aeEventLoop *, int);
typedef int aeCustomPollProc(aeEventLoop *);

struct aeEventLoop {
    int maxfd, setsize;
    long long timeEventNextId;
    void *events, *fired, *timeEventHead;
    int stop;
    void *apidata;
    aeBeforeSleepProc *beforesleep;
    aeAfterSleepProc *aftersleep;
    aeCustomPollProc *custompoll;
    pthread_mutex_t poll_mutex;
    int flags;
};

void aeSetAfterSleepProc(aeEventLoop *, aeAfterSleepProc *);
void aeSetCustomPollProc(aeEventLoop *, aeCustomPollProc *);
void aeSetPollProtect(aeEventLoop *, int);
int aePoll(aeEventLoop *, struct timeval *);
