/* What every flavour of ae.h begins with. The headers here were written for these tests. Each has the
 * layout, the flags and the signatures of the programs that it is named after. */
#define AE_OK 0
#define AE_ERR -1
#define AE_NONE 0
#define AE_READABLE 1
#define AE_WRITABLE 2
#define AE_FILE_EVENTS 1
#define AE_TIME_EVENTS 2
#define AE_ALL_EVENTS 3
#define AE_DONT_WAIT 4
#define AE_NOMORE -1

#ifndef TIMER_RESULT
#define TIMER_RESULT int
#endif

typedef struct aeEventLoop aeEventLoop;
typedef void aeFileProc(aeEventLoop *, int, void *, int);
typedef TIMER_RESULT aeTimeProc(aeEventLoop *, long long, void *);
typedef void aeEventFinalizerProc(aeEventLoop *, void *);
typedef void aeBeforeSleepProc(aeEventLoop *);

aeEventLoop *aeCreateEventLoop(int);
void aeDeleteEventLoop(aeEventLoop *);
char *aeGetApiName(void);
int aeGetSetSize(aeEventLoop *);
int aeCreateFileEvent(aeEventLoop *, int, int, aeFileProc *, void *);
void aeDeleteFileEvent(aeEventLoop *, int, int);
int aeGetFileEvents(aeEventLoop *, int);
int aeWait(int, int, long long);
long long aeCreateTimeEvent(aeEventLoop *, long long, aeTimeProc *, void *, aeEventFinalizerProc *);
int aeDeleteTimeEvent(aeEventLoop *, long long);
int aeProcessEvents(aeEventLoop *, int);
void aeMain(aeEventLoop *);
void aeStop(aeEventLoop *);
void aeSetBeforeSleepProc(aeEventLoop *, aeBeforeSleepProc *);
