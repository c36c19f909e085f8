//! When one side of a relay fails, the other delivers what it has and is then reset.

use super::*;
use crate::needs::Need;

suite! {
    the_last_input_of_a_reset_peer_is_delivered, a_reset_of_the_reader_reaches_the_sender,
    a_reset_after_a_half_close_is_noticed, a_reset_of_a_paused_side_is_noticed,
    a_failed_connect_resets_the_client, a_timeout_resets_the_other,
    a_stalled_reader_meets_its_own_idle_timeout, a_stalled_reader_meets_the_senders_idle_timeout,
    a_limit_resets_the_other,
    a_survivor_that_is_not_read_times_out, a_survivor_that_stalls_in_the_kernel_is_reset,
}

/// Ends the peer of `conn` so that the loop sees an error. A Unix peer must leave input unread.
fn crash(rig: &mut Rig, conn: Conn, peer: Rc<Socket>, last_words: &[u8]) {
    rig.el.write(conn, b"unread").unwrap();
    rig.settle();
    if !last_words.is_empty() {
        say(&peer, last_words);
    }
    reset(Rc::into_inner(peer).unwrap());
}

/// Requires that `peer` reads `len` bytes of the pattern and a reset, and that `conn` ends badly.
#[track_caller]
fn assert_delivers_and_resets(rig: &mut Rig, kind: Kind, conn: Conn, peer: &Socket, len: usize) {
    let (heard, end) = rig.hear_end(peer);
    assert_eq!((heard.len(), end), (len, kind.cut()));
    assert!(heard == pattern(len));
    let (reason, _) = rig.fate(conn);
    assert!(!reason.is_clean(), "{reason}");
}

/// With a backlog the other side is full, so the last input is still unread at the reset.
fn the_last_input_of_a_reset_peer_is_delivered(rig: Rig) {
    rig.each_path(|rig, kind| {
        if rig.lacks(Need::ErrorForUnreadOutput, kind) {
            return;
        }
        for (backlog, last) in [(0, 0), (0, 10_000), (PLENTY, 10_000)] {
            let Relay { a, b, left, right } = rig.relay(kind);
            let data = pattern(backlog + last);
            rig.el.write(b, &data[..backlog]).unwrap();
            crash(rig, a, left, &data[backlog..]);
            if backlog > 0 {
                rig.assert_rests();
            }
            assert_delivers_and_resets(rig, kind, b, &right, data.len());
            let (reason, count) = rig.fate(a);
            assert!(matches!(reason, Reason::Error(_)) && count == last, "{reason}, {count}");
        }
        assert_eq!(rig.seen.log, ["open"; 6]);
    });
}

/// The sender is held back when the reader goes, and still gets the reader's answer.
fn a_reset_of_the_reader_reaches_the_sender(rig: Rig) {
    rig.each_path(|rig, kind| {
        let Relay { a, b, left, right } = rig.relay(kind);
        rig.clog(&left, &pattern(LARGE));
        crash(rig, b, right, b"too large");
        let (heard, end) = rig.hear_end(&left);
        assert_eq!(heard, b"too large");
        assert!(end == End::Reset || kind == Kind::Unix);
        assert!(!rig.fate(a).0.is_clean());
        assert!(matches!(rig.fate(b), (Reason::Error(_), 9)));
    });
}

fn a_reset_after_a_half_close_is_noticed(rig: Rig) {
    rig.each_kind(|rig, kind| {
        if rig.lacks(Need::ErrorForUnreadOutput, kind) {
            return;
        }
        let Relay { a, b, left, right } = rig.relay(kind);
        end_before_reset(&left);
        rig.assert_whole(&right, 0);
        crash(rig, a, left, b"");
        assert!(!rig.fate(a).0.is_clean() && !rig.fate(b).0.is_clean());
    });
}

/// It has no input to keep, so the pause is no reason for it to stay.
fn a_reset_of_a_paused_side_is_noticed(rig: Rig) {
    rig.each_kind(|rig, kind| {
        if rig.lacks(Need::ErrorForUnreadOutput, kind) {
            return;
        }
        let Relay { a, b, left, right } = rig.relay(kind);
        rig.el.pause(a).unwrap();
        crash(rig, a, left, b"");
        assert!(matches!(rig.fate(a), (Reason::Error(_), 0)));
        assert_delivers_and_resets(rig, kind, b, &right, 0);
    });
}

fn a_failed_connect_resets_the_client(rig: Rig) {
    rig.each_path(|rig, kind| {
        if kind == Kind::Tcp && rig.lacks(Need::SendQueue, kind) {
            return;
        }
        for len in [0, SOME] {
            let (a, left) = rig.link(kind, leg());
            let (_refuser, address, _file) = bound(kind);
            rig.el.write(a, pattern(len)).unwrap();
            let b = rig.el.connect(address, leg()).unwrap();
            rig.el.relay(a, b).unwrap();
            assert_delivers_and_resets(rig, kind, a, &left, len);
            assert!(matches!(rig.fate(b), (Reason::ConnectFailed(_), 0)));
        }
    });
}

/// Opens a link that is relayed to `other` in `on_open`, so that no timeout can come first.
fn join_on_open(rig: &mut Rig, kind: Kind, service: Service, other: Conn) -> (Conn, Socket) {
    let service = service.on_open(move |el, seen, conn| {
        seen.opened.push(conn);
        el.relay(conn, other).unwrap();
    });
    rig.link(kind, service)
}

/// The survivor's kernel still has output at the timeout, which an early reset would drop.
fn a_timeout_resets_the_other(rig: Rig) {
    rig.each_path(|rig, kind| {
        if kind == Kind::Tcp && rig.lacks(Need::SendQueue, kind) {
            return;
        }
        for idle in [true, false] {
            let (b, right) = rig.link(kind, leg());
            widen(&rig.el, b);
            rig.el.write(b, pattern(100_000)).unwrap();
            let timed = if idle { leg().idle_timeout(ms(10)) } else { leg().read_timeout(ms(10)) };
            let (a, _left) = join_on_open(rig, kind, timed, b);
            match rig.fate(a).0 {
                Reason::IdleTimeout if idle => {}
                Reason::ReadTimeout if !idle => {}
                reason => panic!("{reason}"),
            }
            rig.settle();
            assert_delivers_and_resets(rig, kind, b, &right, 100_000);
        }
    });
}

fn a_stalled_reader_meets_its_own_idle_timeout(rig: Rig) {
    rig.each_path(|rig, kind| {
        let (a, left) = rig.link(kind, leg());
        let (b, right) = join_on_open(rig, kind, leg().idle_timeout(ms(10)), a);
        let flood = pattern(SOME);
        while rig.seen.closed.is_empty() {
            _ = left.send(&flood);
            rig.run_for(ms(1));
        }
        assert!(matches!(rig.fate(b).0, Reason::IdleTimeout));
        assert!(!rig.fate(a).0.is_clean());
        assert_eq!(rig.hear_end(&right).1, kind.cut());
    });
}

/// Only the sender's side has a timeout, as in a proxy that sets one for its clients alone, and no
/// byte moves on either side.
fn a_stalled_reader_meets_the_senders_idle_timeout(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (b, right) = rig.link(kind, leg());
        rig.el.write(b, pattern(SOME)).unwrap();
        let (a, _left) = join_on_open(rig, kind, leg().idle_timeout(ms(10)), b);
        assert!(matches!(rig.fate(a).0, Reason::IdleTimeout));
        assert_delivers_and_resets(rig, kind, b, &right, SOME);
    });
}

/// One side meets its output limit while the other is full.
fn a_limit_resets_the_other(rig: Rig) {
    rig.each_path(|rig, kind| {
        if kind == Kind::Tcp && rig.lacks(Need::SendQueue, kind) {
            return;
        }
        let relay = Relay::apart(rig, [kind; 2], leg().max_output(PLENTY), leg());
        rig.el.write(relay.b, pattern(SOME)).unwrap();
        rig.el.relay(relay.a, relay.b).unwrap();
        rig.settle();
        assert!(rig.el.write(relay.a, pattern(PLENTY + 1)).is_err());
        assert_delivers_and_resets(rig, kind, relay.b, &relay.right, SOME);
        assert!(matches!(rig.fate(relay.a), (Reason::OutputLimit, 0)));
        assert_eq!(rig.hear_end(&relay.left).1, kind.cut());
    });
}

/// Without a timeout here, a reader that has stalled would keep both connections for ever.
fn a_survivor_that_is_not_read_times_out(rig: Rig) {
    rig.each_path(|rig, kind| {
        if rig.lacks(Need::ErrorForUnreadOutput, kind) {
            return;
        }
        for last_words in [&b""[..], b"last words"] {
            let service = leg().close_timeout(ms(10));
            let Relay { a, b, left, right } =
                Relay::apart(rig, [kind; 2], service.clone(), service);
            rig.el.relay(a, b).and_then(|()| rig.el.write(b, pattern(PLENTY))).unwrap();
            crash(rig, a, left, last_words);
            assert!(!rig.fate(a).0.is_clean() && !rig.fate(b).0.is_clean());
            assert_eq!(rig.hear_end(&right).1, kind.cut());
        }
    });
}

/// The survivor has passed everything to its kernel, so nothing of its own shows that it is cut.
fn a_survivor_that_stalls_in_the_kernel_is_reset(mut rig: Rig) {
    if rig.lacks(Need::SendQueue, Kind::Tcp) {
        return;
    }
    let relay = Relay::apart(&mut rig, [Kind::Tcp; 2], leg(), leg().close_timeout(ms(20)));
    widen(&rig.el, relay.b);
    rig.el.write(relay.b, pattern(SOME)).unwrap();
    rig.el.relay(relay.a, relay.b).unwrap();
    rig.settle();
    assert_eq!(rig.el.queued(relay.b).unwrap(), 0);
    relay.left.set_linger(Some(std::time::Duration::ZERO)).unwrap();
    drop(relay.left);
    assert!(!rig.fate(relay.b).0.is_clean());
    assert_eq!(rig.hear_end(&relay.right).1, End::Reset);
}
