//! Statistics, and the report of slow handlers.

use std::cell::RefCell;

use ae_core::{HandlerKind, SlowHandler};

use crate::support::*;

fn collect_slow_reports(el: &mut El, threshold: Duration) -> Rc<RefCell<Vec<SlowHandler>>> {
    let all = Rc::new(RefCell::new(Vec::new()));
    let sink = Rc::clone(&all);
    el.on_slow_handler(threshold, move |_, slow| sink.borrow_mut().push(slow));
    all
}

fn slow_handler(_: &mut El, _: &mut Log) {
    sleep(SHORT_SLEEP);
}

fn slow_handler_with_arg<T>(_: &mut El, _: &mut Log, _: T) {
    sleep(SHORT_SLEEP);
}

pub(super) fn counts_are_always_kept_and_times_are_not(kit: &Kit) {
    let mut el = kit.el();
    assert_sleeps(&mut el);
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    turn(&mut el, Turn::FULL);
    turn(&mut el, Turn::FULL);
    let stats = el.stats();
    assert_eq!((stats.turns(), stats.events(), stats.timers()), (3, 2, 1));
    assert_eq!([stats.asleep(), stats.busy(), stats.max_timer_lateness()], [ZERO; 3]);
}

pub(super) fn time_is_booked_once(kit: &Kit) {
    let mut el = kit.el();
    el.measure_time(true);
    let start = el.now();
    el.call_after(ZERO, |el, _| {
        el.call_after(ZERO, slow_handler);
        el.call_after(ZERO, |el, _| {
            timer(el, 10 * SHORT_SLEEP, "slept");
        });
        turn(el, Turn::FULL);
        assert_eq!(turn(el, Turn::FULL), ["slept"]);
    });
    turn(&mut el, Turn::FULL);
    let (elapsed, stats) = (el.now() - start, el.stats());
    assert!(stats.asleep() > ZERO && stats.busy() >= SHORT_SLEEP, "{stats:?}");
    assert!(stats.asleep() + stats.busy() <= elapsed, "{stats:?} in {elapsed:?}");
    assert!(stats.max_timer_lateness() >= SHORT_SLEEP, "{stats:?}");
    assert!((SHORT_SLEEP / 4..stats.max_timer_lateness()).contains(&stats.mean_timer_lateness()));

    el.measure_time(false);
    assert_sleeps(&mut el);
    assert_eq!((el.stats().asleep(), el.stats().busy()), (stats.asleep(), stats.busy()));
}

pub(super) fn a_nested_turn_leaves_the_outer_one_measured(kit: &Kit) {
    let mut el = kit.el();
    el.measure_time(true);
    el.before_sleep(|el, _| {
        el.measure_time(false);
        turn(el, Turn::ALL_EVENTS | Turn::DONT_WAIT);
        timer(el, 10 * SHORT_SLEEP, "slept");
    });
    assert_eq!(turn(&mut el, Turn::FULL), ["slept"]);
    assert!(el.stats().asleep() > ZERO, "{:?}", el.stats());
}

pub(super) fn a_slow_handler_is_named(kit: &Kit) {
    use HandlerKind::*;
    let mut el = kit.el();
    let all = collect_slow_reports(&mut el, SHORT_SLEEP);
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, slow_handler_with_arg).unwrap();
    el.before_sleep(slow_handler);
    el.after_sleep(slow_handler);
    el.call_after(ZERO, slow_handler);
    el.handle().unwrap().post(slow_handler).unwrap();
    el.channel(1, slow_handler_with_arg).unwrap().send(()).unwrap();
    turn(&mut el, Turn::FULL);
    let slow = all.take();
    assert_eq!(slow.len(), 6, "{slow:?}");
    for kind in [BeforeSleep, AfterSleep, File, Posted, Message, Timer] {
        let slow = slow.iter().find(|slow| slow.kind() == kind).unwrap();
        assert!(slow.name().starts_with(concat!(module_path!(), "::slow_handler")), "{slow}");
        assert!(slow.duration() >= SHORT_SLEEP && slow.to_string().contains(slow.name()), "{slow}");
        assert_eq!(slow.fd(), (kind == File).then_some(io.fd()));
    }

    el.clear_slow_handler();
    turn(&mut el, Turn::FULL);
    let quick_enough = collect_slow_reports(&mut el, HOUR);
    turn(&mut el, Turn::FULL);
    assert!(all.take().is_empty() && quick_enough.take().is_empty());
}

pub(super) fn a_nested_sleep_is_not_held_against_a_handler(kit: &Kit) {
    let mut el = kit.el();
    let all = collect_slow_reports(&mut el, ZERO);
    el.call_after(ZERO, |el, _| {
        timer(el, 10 * SHORT_SLEEP, "slept");
        turn(el, Turn::FULL);
    });
    let start = el.now();
    turn(&mut el, Turn::FULL);
    let (elapsed, asleep) = (el.now() - start, el.stats().asleep());
    let outer = all.take().pop().unwrap();
    assert!(asleep > ZERO && outer.duration() + asleep <= elapsed, "{outer} in {elapsed:?}");
}

pub(super) fn a_handler_may_replace_a_measured_loop(kit: &Kit) {
    for from_timer in [false, true] {
        let (mut el, mut fresh) = (kit.el(), kit.el());
        collect_slow_reports(&mut el, HOUR);
        collect_slow_reports(&mut fresh, HOUR);
        assert_sleeps(&mut el);
        let mut fresh = Some(fresh);
        // This drops the old loop while its handler runs, so the handler outlives the old loop.
        let mut replace = move |el: &mut El, log: &mut Log| {
            *el = fresh.take().unwrap();
            log.push("replaced");
        };
        let (io, _peer) = ready_socket(&mut el);
        if from_timer {
            el.call_after(ZERO, replace);
        } else {
            el.on_readable(io, move |el, log, _| replace(el, log)).unwrap();
        }
        timer(&mut el, ZERO, "old");
        assert_eq!(turn(&mut el, NO_WAIT), ["replaced"]);
        assert_eq!((el.io_count(), el.timer_count()), (0, 0));
        assert_sleeps(&mut el);
    }
}
