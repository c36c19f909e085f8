//! A relay is idle only when no byte moves in either direction.

use std::io::Read;
use std::time::Duration;

use super::*;
use crate::needs::Need;
use crate::timeouts::in_time;

suite! {
    a_trickle_in_one_direction_is_not_idling, reading_from_the_kernels_queue_is_not_idling,
    reading_from_a_side_that_is_being_moved_is_not_idling, a_silent_relay_times_out,
    a_stalled_relay_times_out,
}

/// Which of `a` and `b` have an idle timeout. The bytes always go from `left` to `right`.
const TIMED: [[bool; 2]; 3] = [[true, true], [true, false], [false, true]];

/// Makes a relay on a new loop.
fn timed(rig: &mut Rig, kind: Kind, sides: [bool; 2], timeout: Duration) -> Relay {
    eprintln!("with {timeout:?} on {sides:?}");
    *rig = rig.fresh();
    let [a, b] = sides.map(|is_timed| leg().idle_timeout(is_timed.then_some(timeout)));
    let relay = Relay::apart(rig, [kind; 2], a, b);
    rig.el.relay(relay.a, relay.b).unwrap();
    relay
}

/// Returns whether the relay is still open, which it must be unless the test was `late`.
#[track_caller]
fn survived(rig: &mut Rig, relay: &Relay, late: bool) -> bool {
    let is_open = rig.seen.closed.is_empty();
    assert!(is_open || late, "{:?} while bytes were moving", rig.seen.closed);
    if is_open && !late {
        say(&relay.right, b"reply");
        assert_eq!(rig.hear(&relay.left, 5), b"reply");
    }
    is_open
}

fn a_trickle_in_one_direction_is_not_idling(rig: Rig) {
    rig.each_kind(|rig, kind| {
        for sides in TIMED {
            in_time(rig, |rig, timeout| {
                let relay = timed(rig, kind, sides, timeout);
                let (mut heard, mut late) = (Vec::new(), false);
                for _ in 0..15 {
                    let start = rig.el.now();
                    _ = relay.left.send(b".");
                    rig.run_for(timeout / 5);
                    take(&relay.right, &mut heard);
                    late |= rig.el.now() - start > timeout * 2 / 5;
                }
                survived(rig, &relay, late) && heard.len() == 15
            });
        }
    });
}

/// The kernel takes everything from `b` at once, so the loop itself moves nothing afterwards.
fn reading_from_the_kernels_queue_is_not_idling(mut rig: Rig) {
    if rig.lacks(Need::SendQueue, Kind::Tcp) {
        return;
    }
    for sides in TIMED {
        in_time(&mut rig, |rig, timeout| {
            let (data, relay) = (pattern(SOME), timed(rig, Kind::Tcp, sides, timeout));
            let start = rig.el.now();
            widen(&rig.el, relay.b);
            rig.send_all(&relay.left, &data);
            let late = rig.el.now() - start > timeout * 2 / 5;
            let sipped = rig.sip(&relay.right, SOME, timeout, b"");
            let survived = survived(rig, &relay, late || sipped.late);
            assert!(!survived || sipped.heard == data);
            survived
        });
    }
}

/// A move takes effect when `on_data` returns, and the kernel goes on delivering until then.
fn reading_from_a_side_that_is_being_moved_is_not_idling(mut rig: Rig) {
    if rig.lacks(Need::SendQueue, Kind::Tcp) {
        return;
    }
    in_time(&mut rig, |rig, timeout| {
        *rig = rig.fresh();
        let (a, _left) = rig.link(Kind::Tcp, leg());
        let mover = leg().on_data(move |el, seen, b, data| {
            el.set_service(b, leg()).and_then(|()| el.relay(a, b)).unwrap();
            el.set_timeouts(a, Some(timeout), None).unwrap();
            turn_for_a_while(el, seen, timeout * 2);
            seen.log.push("returned");
            data.len()
        });
        let (b, right) = rig.link(Kind::Tcp, mover);
        widen(&rig.el, b);
        _ = rig.el.write(b, pattern(SOME)).unwrap();
        rig.settle();
        say(&right, b"?");
        let (start, right) = (rig.el.now(), Rc::new(right));
        for delay in (1..=10).map(|step| timeout / 5 * step) {
            let right = Rc::clone(&right);
            rig.el.call_after(delay, move |el, seen| {
                let has_read = (&*right).read(&mut [0; 20_000]).is_ok();
                if seen.closed.is_empty() && (!has_read || el.now() > start + delay + timeout / 5) {
                    seen.log.push("late");
                }
            });
        }
        rig.until(|seen| seen.count("returned") > 0);
        let is_open = rig.seen.closed.is_empty();
        let is_late = rig.seen.count("late") > 0 || rig.el.now() - start > timeout * 12 / 5;
        assert!(is_open || is_late, "{:?} while bytes were moving", rig.seen.closed);
        is_open
    });
}

/// Requires a timeout once `left` has sent `len` bytes that `right` does not read.
fn assert_times_out(rig: &Rig, len: usize, check: impl Fn(&mut Rig, &Relay)) {
    let timeout = scaled(ms(150));
    rig.each_kind(|rig, kind| {
        for sides in TIMED {
            let relay = timed(rig, kind, sides, timeout);
            widen(&rig.el, relay.b);
            let start = rig.el.now();
            rig.send_all(&relay.left, &pattern(len));
            assert!(rig.within(timeout * 10, |seen| !seen.closed.is_empty()), "it stays open");
            assert!(rig.el.now() - start >= timeout);
            check(rig, &relay);
            let closed = &rig.seen.closed;
            assert!(closed.iter().any(|why| matches!(why, Reason::IdleTimeout)), "{closed:?}");
        }
    });
}

fn a_silent_relay_times_out(rig: Rig) {
    assert_times_out(&rig, 10, |rig, relay| {
        assert_eq!(rig.hear_end(&relay.left).0, b"");
        assert_eq!(rig.hear_end(&relay.right).0, pattern(10));
    });
}

/// Bytes that only wait in the kernel's queue are no progress.
fn a_stalled_relay_times_out(rig: Rig) {
    assert_times_out(&rig, SOME, |rig, relay| {
        assert!(pattern(SOME).starts_with(&rig.hear_end(&relay.right).0));
        assert_eq!(rig.hear_end(&relay.left).0, b"");
    });
}
