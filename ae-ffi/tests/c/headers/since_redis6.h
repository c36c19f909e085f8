/* What Redis 6 and 7 added to ae.h, and libae's own aeAfterFork. */
#include "common.h"

#define AE_BARRIER 4
#define AE_CALL_BEFORE_SLEEP 8
#define AE_CALL_AFTER_SLEEP 16
#define AE_DELETED_EVENT_ID -1

int aeResizeSetSize(aeEventLoop *, int);
void aeSetDontWait(aeEventLoop *, int);
void *aeGetFileClientData(aeEventLoop *, int);
int aeAfterFork(aeEventLoop *);
