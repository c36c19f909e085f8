/* Drives hiredis's ae adapter against the Redis on a loopback port, and checks every reply.
 * `cargo xtask interop` builds and runs it. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <adapters/ae.h>

/* The value is larger than a socket's buffer, so it takes many writable and readable events. */
enum { INCREMENTS = 5000, VALUE_BYTES = 8 << 20 };

static aeEventLoop *loop;
static redisAsyncContext *worker, *waiter;
static char value[VALUE_BYTES];
static int counted, echoed, woken, closed;

static void require(int holds, const char *what) {
    if (holds) return;
    fprintf(stderr, "expected %s\n", what);
    exit(1);
}

static void onIncrement(redisAsyncContext *context, void *answer, void *unused) {
    redisReply *reply = answer;
    require(reply && reply->integer == ++counted, "the counts in order");
}

static int wakeWaiter(aeEventLoop *el, long long id, void *unused) {
    require(!woken, "BLPOP to block until the push");
    redisAsyncCommand(worker, NULL, NULL, "RPUSH hiredis:list wake");
    redisAsyncDisconnect(worker);
    return AE_NOMORE;
}

static void onEcho(redisAsyncContext *context, void *answer, void *unused) {
    redisReply *reply = answer;
    echoed = reply && reply->len == sizeof value && !memcmp(reply->str, value, sizeof value);
    require(echoed, "the large value back unchanged");
    require(aeCreateTimeEvent(loop, 10, wakeWaiter, NULL, NULL) != AE_ERR, "a timer");
}

static void onPop(redisAsyncContext *context, void *answer, void *unused) {
    redisReply *reply = answer;
    woken = reply && reply->elements == 2 && !strcmp(reply->element[1]->str, "wake");
    require(woken, "the pushed element");
    redisAsyncDisconnect(context);
}

static void onDisconnect(const redisAsyncContext *context, int status) {
    require(status == REDIS_OK, "a clean disconnection");
    if (++closed == 2) aeStop(loop);
}

static redisAsyncContext *attach(int port) {
    redisAsyncContext *context = redisAsyncConnect("127.0.0.1", port);
    require(context && !context->err, "a connection");
    require(redisAeAttach(loop, context) == REDIS_OK, "the adapter to attach");
    redisAsyncSetDisconnectCallback(context, onDisconnect);
    return context;
}

int main(int argc, char **argv) {
    require(argc == 2, "a port as the only argument");
    loop = aeCreateEventLoop(64);
    require(loop != NULL, "a loop");
    worker = attach(atoi(argv[1]));
    waiter = attach(atoi(argv[1]));
    for (size_t i = 0; i < sizeof value; i++) value[i] = (char)(i % 251);

    redisAsyncCommand(waiter, onPop, NULL, "BLPOP hiredis:list 0");
    redisAsyncCommand(worker, NULL, NULL, "DEL hiredis:count");
    for (int i = 0; i < INCREMENTS; i++)
        redisAsyncCommand(worker, onIncrement, NULL, "INCR hiredis:count");
    redisAsyncCommand(worker, onEcho, NULL, "ECHO %b", value, sizeof value);
    aeMain(loop);

    require(counted == INCREMENTS && echoed && woken && closed == 2, "every reply before the stop");
    printf("%s: %d replies in order, %zu bytes echoed, a blocked client woken from a timer\n",
           aeGetApiName(), counted, sizeof value);
    aeDeleteEventLoop(loop);
    return 0;
}
