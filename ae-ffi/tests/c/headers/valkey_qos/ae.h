/* Valkey after 9.1, with priorities. The fields that it adds are left out, because ae.c uses none. */
#include "monotonic.h"

#include "../valkey/ae.h"

#define AE_HIGH_PRIORITY 8

typedef void aeQoSStatsProc(aeEventLoop *, uint64_t);

int aeActuateQoSEventLoopIfSupported(aeEventLoop *, uint64_t, aeQoSStatsProc *);
int aeProcessQoSEventsPreemptively(aeEventLoop *);
void aeSetQoSPreemptCheckInterval(aeEventLoop *, uint64_t);
