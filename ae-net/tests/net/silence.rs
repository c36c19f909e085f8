//! The read timeout, and heartbeats.

use std::net::Shutdown;

use ae_core::Turn;
use ae_net::{Net, Reason};
use socket2::{Domain, Socket, Type};

use crate::rig::*;
use crate::timeouts::{in_time, timed_out};

suite! {
    heartbeats_do_not_put_off_the_read_timeout, the_read_timeout_counts_from_the_last_input,
    the_read_timeout_waits_while_paused, input_during_a_stall_beats_the_timeouts,
    a_dead_peer_with_full_output_times_out, no_timeout_passes_in_a_turn_nested_in_on_data,
    ended_input_leaves_no_timer, close_write_leaves_the_read_timeout_alone,
    on_timeout_may_panic_and_nest,
}

fn heartbeats_do_not_put_off_the_read_timeout(mut rig: Rig) {
    let start = rig.el.now();
    let service = recorder().idle_timeout(ms(1)).read_timeout(ms(60));
    let (_, peer) = rig.unix(service.on_timeout(|el, seen, conn, reason| match reason {
        Reason::ReadTimeout if seen.count("ping") > 1 => {
            el.write(conn, b"bye").unwrap();
            el.close(conn).unwrap();
        }
        _ => {
            seen.log.push("ping");
            el.write(conn, b".").unwrap();
        }
    }));
    let heard = rig.hear_all(&peer);
    assert!(rig.el.now() - start >= ms(60));
    assert_eq!(heard, (".".repeat(rig.seen.count("ping")) + "bye").as_bytes());
    drop(peer);
    assert!(matches!(rig.reason(), Reason::Closed));
}

fn the_read_timeout_counts_from_the_last_input(mut rig: Rig) {
    in_time(&mut rig, |rig, timeout| {
        let opened = rig.el.now();
        let (conn, peer) = rig.unix(recorder().read_timeout(timeout));
        rig.run_for(ms(20));
        if timed_out(rig, opened, timeout, Reason::ReadTimeout) {
            return false;
        }
        let last = rig.el.now();
        say(&peer, b"x");
        while rig.el.write(conn, b".").is_ok() {
            drain(&peer, &mut Vec::new()).unwrap();
            rig.run_for(ms(5));
        }
        assert!(matches!(rig.reason(), Reason::ReadTimeout));
        assert!(rig.el.now() - last >= timeout);
        true
    });
}

fn the_read_timeout_waits_while_paused(mut rig: Rig) {
    let (conn, _peer) = rig.adopt(recorder().read_timeout(ms(20)));
    rig.el.pause(conn).unwrap();
    rig.run_for(ms(70));
    assert_eq!(rig.el.timer_count(), 0);
    let resumed = rig.el.now();
    rig.el.resume(conn).unwrap();
    assert!(matches!(rig.reason(), Reason::ReadTimeout));
    assert!(rig.el.now() - resumed >= ms(20));
}

/// The input comes after the poll, in a turn that lasts longer than the timeout.
fn input_during_a_stall_beats_the_timeouts(mut rig: Rig) {
    for service in [recorder().idle_timeout(ms(20)), recorder().read_timeout(ms(20))] {
        let (_, peer) = rig.unix(service);
        let talker = peer.try_clone().unwrap();
        let stall = rig.el.after_sleep(move |_, _| {
            say(&talker, b"in time");
            std::thread::sleep(ms(30));
        });
        rig.step();
        rig.el.remove_hook(stall).unwrap();
        rig.reason();
        assert_eq!(std::mem::take(&mut rig.seen.input), b"in time");
    }
}

fn a_dead_peer_with_full_output_times_out(mut rig: Rig) {
    let service = recorder().idle_timeout(ms(10)).read_timeout(ms(30));
    let (conn, _peer) = rig.unix(service.on_timeout(|el, _, conn, reason| match reason {
        Reason::IdleTimeout => _ = el.write(conn, "ping").unwrap(),
        _ => el.abort(conn).unwrap(),
    }));
    _ = rig.el.write(conn, pattern(LARGE));
    assert!(matches!(rig.reason(), Reason::Aborted));
}

fn no_timeout_passes_in_a_turn_nested_in_on_data(mut rig: Rig) {
    let (own, peer) = Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
    let service = recorder().idle_timeout(ms(10)).read_timeout(ms(10));
    let service = service.on_data(|el, seen, conn, data| {
        turn_for_a_while(el, seen, ms(60));
        seen.log.push(if el.queued(conn).is_ok() { "still open" } else { "gone" });
        data.len()
    });
    say(&peer, b"go");
    rig.el.adopt(own, service).unwrap();
    rig.reason();
    assert_eq!(rig.seen.log, ["open", "still open", "close"]);
}

fn ended_input_leaves_no_timer(mut rig: Rig) {
    let service = recorder().read_timeout(HOUR).on_end(|_, seen, _, _| seen.log.push("end"));
    let (_, peer) = rig.unix(service);
    peer.shutdown(Shutdown::Write).unwrap();
    rig.el.run_until_idle(&mut rig.seen).unwrap();
    assert_eq!(rig.seen.log, ["open", "end"]);
}

fn close_write_leaves_the_read_timeout_alone(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder().read_timeout(HOUR));
    rig.settle();
    let deadline = rig.el.next_deadline();
    rig.el.close_write(conn).unwrap();
    assert_eq!(rig.hear_all(&peer), b"");
    assert_eq!(rig.el.next_deadline(), deadline);
}

fn on_timeout_may_panic_and_nest(mut rig: Rig) {
    let service = recorder().read_timeout(ms(5)).linger(ms(5)).on_timeout(|el, seen, conn, _| {
        assert!(!seen.first("timeout"), "on purpose");
        el.write(conn, b"bye").unwrap();
        el.shutdown(ms(500), |_, seen| seen.log.push("done"));
        while seen.count("done") == 0 {
            el.turn(seen, Turn::FULL).unwrap();
        }
    });
    let (_, peer) = rig.adopt(service);
    let wait = std::panic::AssertUnwindSafe(|| rig.until(|seen| seen.count("done") > 0));
    std::panic::catch_unwind(wait).unwrap_err();
    rig.until(|seen| seen.count("done") > 0);
    assert_eq!(rig.hear_all(&peer), b"bye");
    assert_eq!((rig.seen.count("close"), rig.el.timer_count()), (1, 0));
}
