//! A clean close means that the peer could read everything.

use ae_net::{Net, Reason};

use crate::link::*;
use crate::needs::Need;
use crate::rig::*;
use crate::timeouts::in_time;

suite! {
    a_slow_talker_gets_the_tail_of_a_close, a_slow_talker_gets_the_tail_of_a_shutdown,
    a_shrinking_kernel_queue_is_progress, linger_counts_from_when_the_kernel_is_empty,
    talk_is_not_progress, a_stalled_peer_that_talks_later_sees_no_short_end,
    a_half_closed_peer_that_dies_unread_is_not_clean,
}

/// All the output fits in the kernel, and reading it takes longer than `linger`.
fn slow_talker(rig: &Rig, end: fn(&mut Loop, ae_net::Conn)) {
    rig.each_kind(|rig, kind| {
        if rig.lacks(Need::SendQueue, kind) {
            return;
        }
        in_time(rig, |rig, timeout| {
            *rig = rig.fresh();
            let (conn, peer) = rig.link(kind, tally().linger(timeout));
            widen(&rig.el, conn);
            rig.el.write(conn, pattern(SOME)).unwrap();
            end(&mut rig.el, conn);
            let sipped = rig.sip(&peer, SOME, timeout, b".");
            if sipped.late && sipped.end.is_some() {
                return false;
            }
            assert_eq!((sipped.heard.len(), sipped.end), (SOME, None));
            assert!(sipped.heard == pattern(SOME));
            drop(peer);
            assert!(rig.reason().is_clean());
            assert_eq!(rig.seen.unsent, [0]);
            true
        });
    });
}

fn a_slow_talker_gets_the_tail_of_a_close(rig: Rig) {
    slow_talker(&rig, |el, conn| el.close(conn).unwrap());
}

fn a_slow_talker_gets_the_tail_of_a_shutdown(rig: Rig) {
    slow_talker(&rig, |el, _| el.shutdown(HOUR, |_, _| {}));
}

fn a_shrinking_kernel_queue_is_progress(rig: Rig) {
    rig.each_kind(|rig, kind| {
        in_time(rig, |rig, timeout| {
            let (conn, peer) = rig.link(kind, recorder().close_timeout(timeout).linger(HOUR));
            widen(&rig.el, conn);
            rig.el.write(conn, pattern(SOME)).unwrap();
            rig.el.close(conn).unwrap();
            let sipped = rig.sip(&peer, SOME, timeout, b"");
            drop(peer);
            let reason = rig.reason();
            let right = matches!(reason, Reason::Closed) && sipped.heard == pattern(SOME);
            assert!(right || sipped.late, "{reason:?} after {} bytes", sipped.heard.len());
            right
        });
    });
}

fn linger_counts_from_when_the_kernel_is_empty(mut rig: Rig) {
    if rig.lacks(Need::SendQueue, Kind::Tcp) {
        return;
    }
    let (conn, peer) = rig.link(Kind::Tcp, recorder().linger(ms(30)));
    widen(&rig.el, conn);
    rig.el.write(conn, pattern(SOME)).unwrap();
    rig.el.close(conn).unwrap();
    rig.run_for(ms(100));
    assert_eq!(rig.seen.log, ["open"]);
    let start = rig.el.now();
    rig.assert_whole(&peer, SOME);
    assert!(matches!(rig.reason(), Reason::Closed));
    assert!(rig.el.now() - start >= ms(30));
}

/// Otherwise a peer could hold a closing connection for ever without reading.
fn talk_is_not_progress(rig: Rig) {
    for len in [SOME, LARGE] {
        rig.each_kind(|rig, kind| {
            if kind == Kind::Tcp && rig.lacks(Need::SendQueue, kind) {
                return;
            }
            let (conn, peer) = rig.link(kind, recorder().close_timeout(ms(30)).linger(ms(30)));
            widen(&rig.el, conn);
            rig.el.write(conn, pattern(len)).unwrap();
            rig.el.close(conn).unwrap();
            while rig.seen.closed.is_empty() {
                _ = peer.send(b".");
                rig.run_for(ms(2));
            }
            match (rig.reason(), kind, len) {
                (reason, Kind::Unix, SOME) => assert!(reason.is_clean(), "{reason:?}"),
                (reason, ..) => assert!(matches!(reason, Reason::CloseTimeout), "{reason:?}"),
            }
        });
    }
}

fn a_stalled_peer_that_talks_later_sees_no_short_end(mut rig: Rig) {
    if rig.lacks(Need::SendQueue, Kind::Tcp) {
        return;
    }
    let (conn, peer) = rig.link(Kind::Tcp, tally().close_timeout(ms(20)).linger(ms(5)));
    widen(&rig.el, conn);
    rig.el.write(conn, pattern(SOME)).unwrap();
    rig.el.close(conn).unwrap();
    assert!(matches!(rig.reason(), Reason::CloseTimeout));
    say(&peer, b"still here");
    let (heard, end) = take_all(&peer);
    assert!(end == End::Reset || heard.len() == SOME, "a normal end after {}", heard.len());
    assert!(heard.len() as u64 + rig.seen.unsent[0] >= SOME as u64);
}

/// Both sides have sent their end, but the output is still in this side's kernel.
fn a_half_closed_peer_that_dies_unread_is_not_clean(mut rig: Rig) {
    if rig.lacks(Need::SendQueueAfterReset, Kind::Tcp) {
        return;
    }
    let (conn, peer) = rig.link(Kind::Tcp, tally());
    widen(&rig.el, conn);
    rig.el.write(conn, pattern(SOME)).unwrap();
    end_before_reset(&peer);
    rig.settle();
    reset(peer);
    let reason = rig.reason();
    assert!(matches!(reason, Reason::Error(_)), "{reason:?}");
    assert!(rig.seen.unsent[0] > 0);
}
