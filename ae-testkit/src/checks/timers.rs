//! Time events.

use ae_core::TimerEvent;

use crate::support::*;

/// Returns a timer handler that holds a clone of `token`, in place of a finalizer. The token's
/// count returns to one when the handler has been dropped.
fn handler_holding(
    token: &Rc<()>,
    next: Next,
) -> impl FnMut(&mut El, &mut Log, TimerEvent) -> Next + use<> {
    let token = Rc::clone(token);
    move |el, _, event| {
        if next != Next::Stop {
            el.cancel_timer(event.id()).unwrap();
        }
        assert_eq!(Rc::strong_count(&token), 2, "finalized during its own handler");
        next
    }
}

pub(super) fn never_early(kit: &Kit) {
    let mut el = kit.el();
    for micros in [1, 50, 300, 999, 1001, 1500, 2999, 10_400].repeat(3) {
        let (delay, start) = (Duration::from_micros(micros), std::time::Instant::now());
        let before = el.now();
        timer(&mut el, delay, "timer");
        assert_eq!(turn(&mut el, Turn::FULL), ["timer"], "a sleep of {delay:?} was short");
        assert!(start.elapsed() >= delay && el.now() >= before + delay, "early for {delay:?}");
    }
}

pub(super) fn the_best_sleep_is_not_far_too_long(kit: &Kit) {
    let mut el = kit.el();
    let mut best = Duration::MAX;
    // Machine load makes some sleeps late, but only a bug makes all of them late.
    for _ in 0..30 {
        let start = Time::now();
        assert_sleeps(&mut el);
        best = best.min(Time::now() - start);
        if best < 2 * SHORT_SLEEP {
            return;
        }
    }
    panic!("a sleep of {SHORT_SLEEP:?} took {best:?} at best");
}

pub(super) fn resolves_below_a_millisecond(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let mut best = Duration::MAX;
    for _ in 0..300 {
        let start = Time::now();
        timer(&mut el, MS / 5, "timer");
        assert_eq!(turn(&mut el, Turn::FULL), ["timer"]);
        let timeout = spy.timeout.get().unwrap();
        assert!(timeout <= MS / 5, "the loop rounded the timeout to {timeout:?}");
        if !timeout.is_zero() {
            best = best.min(Time::now() - start);
        }
        if best < MS {
            return;
        }
    }
    skip(&format!("the backend counts whole milliseconds: its shortest sleep was {best:?}"));
}

pub(super) fn the_result_says_what_comes_next(kit: &Kit) {
    let mut el = kit.el();
    let mut earliest = el.now();
    let id = el.add_timer(ZERO, move |el, log, event| {
        assert!(earliest <= event.deadline() && event.deadline() <= el.now());
        log.push("tick");
        sleep(2 * MS);
        if log.len() == 3 {
            assert_eq!(event.deadline(), earliest);
            return Next::Stop;
        }
        earliest = el.now() + 3 * MS;
        if log.len() == 1 { Next::After(3 * MS) } else { Next::At(earliest) }
    });
    assert_eq!(run_until_idle(&mut el), ["tick"; 3]);
    assert_refused(el.timer_deadline(id), ErrorKind::StaleKey);
}

pub(super) fn by_deadline_then_by_creation(kit: &Kit) {
    let mut el = kit.el();
    let start = el.now();
    for (millis, word) in [(3, "e"), (2, "b"), (1, "a"), (2, "c"), (2, "d")] {
        el.add_timer_at(start + millis * MS, move |_, log, _| {
            log.push(word);
            Next::Stop
        });
    }
    sleep(3 * MS);
    assert_eq!(turn(&mut el, NO_WAIT), ["a", "b", "c", "d", "e"]);
}

pub(super) fn set_during_the_pass_waits_for_the_next(kit: &Kit) {
    let mut el = kit.el();
    let far = timer(&mut el, HOUR, "reset");
    el.add_timer(ZERO, move |el, log, _| {
        log.push("again");
        if el.reset_timer_at(far, Time::from_nanos(1)).is_ok() {
            timer(el, ZERO, "new");
        }
        Next::At(Time::from_nanos(2))
    });
    assert_eq!(turn(&mut el, Turn::FULL), ["again"]);
    assert_eq!(turn(&mut el, Turn::FULL), ["reset", "again", "new"]);
}

pub(super) fn cancel_and_reset_beat_the_result(kit: &Kit) {
    let mut el = kit.el();
    el.add_timer(ZERO, |el, log, event| {
        log.push("tick");
        if log.len() == 1 {
            el.reset_timer(event.id(), MS).unwrap();
            return Next::Stop;
        }
        el.cancel_timer(event.id()).unwrap();
        assert_refused(el.cancel_timer(event.id()), ErrorKind::StaleKey);
        Next::After(ZERO)
    });
    assert_eq!(run_until_idle(&mut el), ["tick"; 2]);
}

pub(super) fn a_due_timer_can_be_called_off(kit: &Kit) {
    let mut el = kit.el();
    let ids = ["hook", "file", "timer", "reset"].map(|word| timer(&mut el, ZERO, word));
    let (io, _peer) = ready_socket(&mut el);
    el.after_sleep(move |el, _| el.cancel_timer(ids[0]).unwrap());
    el.on_readable(io, move |el, _, _| el.cancel_timer(ids[1]).unwrap()).unwrap();
    el.add_timer_at(Time::from_nanos(0), move |el, _, _| {
        el.cancel_timer(ids[2]).unwrap();
        el.reset_timer(ids[3], HOUR).unwrap();
        Next::Stop
    });
    assert_eq!(turn(&mut el, Turn::FULL), NOTHING);
    assert_eq!(el.timer_count(), 1);
}

pub(super) fn a_cancelled_timer_never_wakes_the_loop(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, |el, _, event| drain(&el[event.io()])).unwrap();
    // The backend is first given this timer's timeout, in a poll that ends at once.
    let id = timer(&mut el, SHORT_SLEEP / 2, "cancelled");
    el.after_sleep(move |el, _| el.cancel_timer(id).unwrap());
    assert_eq!(turn(&mut el, Turn::FULL), NOTHING);
    assert_sleeps(&mut el);
    timer(&mut el, HOUR, "takes its slot");
    assert_refused(el.cancel_timer(id), ErrorKind::StaleKey);
    assert_refused(el.reset_timer(id, ZERO), ErrorKind::StaleKey);
}

pub(super) fn the_finalizer_runs_once_and_in_time(kit: &Kit) {
    let mut el = kit.el();
    let tokens = [(); 4].map(|()| Rc::new(()));
    let counts = || tokens.each_ref().map(Rc::strong_count);
    el.add_timer(ZERO, handler_holding(&tokens[0], Next::Stop));
    el.add_timer(ZERO, handler_holding(&tokens[1], Next::After(HOUR)));
    let cancelled = el.add_timer(HOUR, handler_holding(&tokens[2], Next::Stop));
    el.add_timer(HOUR, handler_holding(&tokens[3], Next::Stop));
    el.cancel_timer(cancelled).unwrap();
    turn(&mut el, Turn::FULL);
    assert_eq!(counts(), [1, 1, 1, 2]);
    drop(el);
    assert_eq!(counts(), [1; 4]);
}

pub(super) fn a_huge_delay_neither_fires_nor_spins(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    for delay in [Duration::MAX, Duration::from_millis(i64::MAX as u64), MS * (1 << 31)] {
        let id = timer(&mut el, delay, "huge");
        let _sender = fork_delayed(|| send(&peer));
        assert_eq!(turn(&mut el, Turn::FULL), ["read"], "{delay:?}");
        drain(&el[io]);
        el.cancel_timer(id).unwrap();
    }
}
