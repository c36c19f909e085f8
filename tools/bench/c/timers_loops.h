/* Numbered timers on each C loop. A timer that fires calls on_fired, and remains with a distant
 * deadline. Delays are in milliseconds, but for the microseconds of timer_precise. */

#define DISTANT 200000

static void on_fired(size_t number);

#if defined(USE_AE)
#include "ae.h"

static aeEventLoop *loop;
static long long *timers;

static int expired(aeEventLoop *el, long long id, void *data) {
    on_fired((size_t)data);
    return DISTANT;
}
static void loop_create(int precise) { CHECK(loop = aeCreateEventLoop(64)); }
static void loop_turn(int wait) { aeProcessEvents(loop, AE_ALL_EVENTS | (wait ? 0 : AE_DONT_WAIT)); }
static void timer_add(size_t i, int ms) {
    CHECK((timers[i] = aeCreateTimeEvent(loop, ms, expired, (void *)i, NULL)) != AE_ERR);
}
static void timer_replace(size_t i, int ms) {
    CHECK(aeDeleteTimeEvent(loop, timers[i]) == AE_OK);
    timer_add(i, ms);
}
static void timer_reset(size_t i, int ms) { timer_replace(i, ms); }
static void timer_precise(size_t i, int us) { timer_replace(i, (us + 999) / 1000); }

#elif defined(USE_LIBEV)
#include <ev.h>

static struct ev_loop *loop;
static ev_timer *timers;

static void timer_reset(size_t i, int ms) {
    timers[i].repeat = ms * 1e-3;
    ev_timer_again(loop, &timers[i]);
}
static void expired(struct ev_loop *el, ev_timer *timer, int events) {
    on_fired(timer - timers);
    timer_reset(timer - timers, DISTANT);
}
static void loop_create(int precise) { CHECK(loop = ev_loop_new(EVBACKEND_EPOLL | EVFLAG_NOENV)); }
static void loop_turn(int wait) { ev_run(loop, wait ? EVRUN_ONCE : EVRUN_NOWAIT); }
static void timer_add(size_t i, int ms) {
    ev_timer_init(&timers[i], expired, ms * 1e-3, 0);
    ev_timer_start(loop, &timers[i]);
}
static void timer_replace(size_t i, int ms) {
    ev_timer_stop(loop, &timers[i]);
    timer_add(i, ms);
}
static void timer_precise(size_t i, int us) {
    ev_now_update(loop);
    timers[i].repeat = us * 1e-6;
    ev_timer_again(loop, &timers[i]);
}

#elif defined(USE_LIBEVENT)
#include <event2/event.h>

static struct event_base *loop;
static struct event **timers;

static void timer_reset(size_t i, int ms) {
    CHECK(evtimer_add(timers[i], (&(struct timeval){ms / 1000, ms % 1000 * 1000})) == 0);
}
static void expired(evutil_socket_t fd, short events, void *data) {
    on_fired((size_t)data);
    timer_reset((size_t)data, DISTANT);
}
static void loop_create(int precise) {
    struct event_config *config = event_config_new();
    CHECK(config);
    event_config_set_flag(config, EVENT_BASE_FLAG_NOLOCK);
    if (precise) event_config_set_flag(config, EVENT_BASE_FLAG_PRECISE_TIMER);
    CHECK(loop = event_base_new_with_config(config));
    event_config_free(config);
}
static void loop_turn(int wait) {
    CHECK(event_base_loop(loop, wait ? EVLOOP_ONCE : EVLOOP_NONBLOCK) == 0);
}
static void timer_add(size_t i, int ms) {
    CHECK(timers[i] = evtimer_new(loop, expired, (void *)i));
    timer_reset(i, ms);
}
static void timer_replace(size_t i, int ms) {
    CHECK(evtimer_del(timers[i]) == 0);
    timer_reset(i, ms);
}
static void timer_precise(size_t i, int us) {
    CHECK(evtimer_add(timers[i], (&(struct timeval){0, us})) == 0);
}

#elif defined(USE_LIBUV)
#include <uv.h>

static uv_loop_t *loop;
static uv_timer_t *timers;

static void expired(uv_timer_t *timer);
/* Starting a timer that is active moves it. */
static void timer_reset(size_t i, int ms) { CHECK(uv_timer_start(&timers[i], expired, ms, 0) == 0); }
static void expired(uv_timer_t *timer) {
    on_fired(timer - timers);
    timer_reset(timer - timers, DISTANT);
    /* Timers also run before the poll, which would then sleep until the next one. */
    uv_stop(loop);
}
static void loop_create(int precise) { CHECK(loop = uv_default_loop()); }
static void loop_turn(int wait) { uv_run(loop, wait ? UV_RUN_ONCE : UV_RUN_NOWAIT); }
static void timer_add(size_t i, int ms) {
    CHECK(uv_timer_init(loop, &timers[i]) == 0);
    timer_reset(i, ms);
}
static void timer_replace(size_t i, int ms) {
    CHECK(uv_timer_stop(&timers[i]) == 0);
    timer_reset(i, ms);
}
static void timer_precise(size_t i, int us) {
    uv_update_time(loop);
    timer_reset(i, (us + 999) / 1000);
}
#endif
