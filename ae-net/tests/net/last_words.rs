//! Input that has reached the kernel is offered before any error, also when a send fails first.

use std::io::ErrorKind;

use ae_net::{Conn, Net, Reason};

use crate::link::*;
use crate::rig::*;
use crate::timeouts::in_time;

suite! {
    a_failed_send_loses_no_input, a_full_connection_hears_the_refusal,
    a_paused_connection_keeps_it_until_resumed, a_paused_connection_keeps_it_until_closed,
    a_paused_connection_keeps_it_until_it_idles, a_paused_connection_without_input_closes,
    requests_are_served_one_at_a_time_after_the_failure, only_its_own_on_data_can_still_write,
    a_full_connection_is_told_that_it_has_drained, a_proxy_whose_halves_paused_each_other_goes_on,
}

/// The loop sends before it polls, so it learns of the peer's death from the send.
fn fail_a_send(rig: &mut Rig, kind: Kind, service: Service, words: &[u8]) -> Option<Conn> {
    let (conn, peer) = rig.link(kind, service.on_end(|_, seen, _, _| seen.log.push("end")));
    rig.el.pause(conn).ok()?;
    assert_eq!(peer.send(words).ok()?, words.len());
    reset(peer);
    rig.el.write(conn, b"lost").ok()?;
    rig.settle();
    Some(conn)
}

#[track_caller]
fn assert_error_after(rig: &mut Rig, words: &[u8]) {
    let reason = rig.reason();
    assert!(matches!(reason, Reason::Error(_)), "{reason:?}");
    assert_eq!((rig.seen.input.len(), rig.seen.count("end")), (words.len(), 0));
    assert!(rig.seen.input == words);
}

fn a_failed_send_loses_no_input(rig: Rig) {
    for (input, output) in [(1, 1), (1, PLENTY), (20_000, 1), (20_000, SOME), (20_000, PLENTY)] {
        rig.each_kind(|rig, kind| {
            let service = recorder().on_end(|_, seen, _, _| seen.log.push("end"));
            let (conn, peer) = rig.link(kind, service);
            say(&peer, &pattern(input));
            reset(peer);
            rig.el.write(conn, pattern(output)).unwrap();
            assert_error_after(rig, &pattern(input));
        });
    }
}

fn a_full_connection_hears_the_refusal(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder());
        rig.el.write(conn, pattern(PLENTY)).unwrap();
        rig.settle();
        say(&peer, b"too large");
        rig.settle();
        assert_eq!(rig.seen.input, b"");
        drop(peer);
        assert_error_after(rig, b"too large");
    });
}

fn a_paused_connection_keeps_it_until_resumed(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let conn = fail_a_send(rig, kind, recorder(), b"sorry").unwrap();
        // This is long enough for a check for a dead peer.
        rig.run_for(ms(120));
        rig.assert_rests();
        assert_eq!(rig.seen.log, ["open"]);
        assert_eq!(rig.el.write(conn, b"more").unwrap_err().kind(), ErrorKind::NotConnected);
        rig.el.resume(conn).unwrap();
        assert_error_after(rig, b"sorry");
    });
}

fn a_paused_connection_keeps_it_until_closed(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let conn = fail_a_send(rig, kind, recorder().linger(HOUR), b"sorry").unwrap();
        rig.el.close(conn).unwrap();
        assert_error_after(rig, b"");
    });
}

fn a_paused_connection_keeps_it_until_it_idles(rig: Rig) {
    rig.each_kind(|rig, kind| {
        in_time(rig, |rig, timeout| {
            let start = rig.el.now();
            let failed = fail_a_send(rig, kind, recorder().idle_timeout(timeout), b"sorry");
            let reason = rig.reason();
            assert!(matches!(reason, Reason::Error(_) | Reason::IdleTimeout), "{reason:?}");
            assert!(rig.el.now() - start >= timeout);
            assert_eq!(rig.seen.log, ["open", "close"]);
            failed.is_some()
        });
    });
}

fn a_paused_connection_without_input_closes(rig: Rig) {
    rig.each_kind(|rig, kind| {
        fail_a_send(rig, kind, recorder(), b"").unwrap();
        assert_error_after(rig, b"");
    });
}

fn requests_are_served_one_at_a_time_after_the_failure(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let service = recorder().on_data(|el, seen, conn, data| {
            seen.input.push(data[0]);
            el.pause(conn).unwrap();
            el.call_after(ms(1), move |el, _| _ = el.resume(conn));
            1
        });
        let conn = fail_a_send(rig, kind, service, b"abcde").unwrap();
        rig.el.resume(conn).unwrap();
        assert_error_after(rig, b"abcde");
    });
}

fn only_its_own_on_data_can_still_write(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let service = tally().on_data(|el, seen, conn, data| {
            el.write(conn, [0; 1000]).unwrap();
            seen.input.push(data[0]);
            1
        });
        let conn = fail_a_send(rig, kind, service, b"abc").unwrap();
        let (_, other) = rig.unix(recorder().on_data(move |el, seen, _, data| {
            assert_eq!(el.write(conn, data).unwrap_err().kind(), ErrorKind::NotConnected);
            seen.log.push("refused");
            data.len()
        }));
        say(&other, b"x");
        rig.until(|seen| seen.count("refused") == 1);
        rig.el.resume(conn).unwrap();
        assert_error_after(rig, b"abc");
        assert_eq!(rig.seen.unsent, [3004]);
    });
}

fn a_full_connection_is_told_that_it_has_drained(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder().on_drained(|_, s, _| s.log.push("drained")));
        rig.el.pause(conn).unwrap();
        rig.el.write(conn, pattern(PLENTY)).unwrap();
        rig.settle();
        say(&peer, b"sorry");
        reset(peer);
        rig.until(|seen| seen.log.len() > 1);
        rig.settle();
        assert_eq!(rig.seen.log, ["open", "drained"]);
        rig.el.resume(conn).unwrap();
        assert_error_after(rig, b"sorry");
        assert_eq!(rig.seen.count("drained"), 1);
    });
}

fn a_proxy_whose_halves_paused_each_other_goes_on(rig: Rig) {
    fn other(seen: &Seen, conn: Conn) -> Conn {
        seen.opened[usize::from(seen.opened[0] == conn)]
    }
    rig.each_kind(|rig, kind| {
        let half = recorder()
            .pause_when_full(false)
            .on_data(|el, seen, conn, data| {
                if el.write(other(seen, conn), data).is_ok_and(|flow| flow.is_full()) {
                    el.pause(conn).unwrap();
                }
                data.len()
            })
            .on_drained(|el, seen, conn| _ = el.resume(other(seen, conn)))
            .on_close(|el, seen, conn, reason| {
                _ = el.close(other(seen, conn));
                seen.closed.push(reason);
            });
        let (front, client) = rig.link(kind, half.clone());
        let (back, server) = rig.link(kind, half);
        for conn in [front, back] {
            assert!(rig.el.write(conn, pattern(PLENTY)).unwrap().is_full());
            rig.el.pause(conn).unwrap();
        }
        rig.settle();
        say(&server, b"sorry");
        reset(server);
        // This client reads nothing until its upload has been taken.
        rig.send_all(&client, &pattern(LARGE));
        let (heard, end) = rig.hear_end(&client);
        assert_eq!((heard.len(), end), (PLENTY + 5, End::Normal));
        assert!(heard.ends_with(b"sorry") && matches!(rig.reason(), Reason::Error(_)));
    });
}
