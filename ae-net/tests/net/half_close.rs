//! A peer's half-close does not cut a reply that is still to come.

use std::net::Shutdown;

use ae_net::{Net, Reason};
use socket2::Socket;

use crate::link::*;
use crate::rig::*;

suite! {
    a_fed_reply_is_whole, a_fed_reply_that_just_stops_ends_the_connection,
    a_fed_reply_is_whole_when_the_kernel_takes_each_part_at_once, a_fed_reply_that_stalls_is_cut,
    pipelined_requests_are_all_answered, a_late_reply_is_sent_without_close_on_end,
    both_ends_close_it_without_close_on_end, it_still_idles_without_close_on_end,
}

fn ask_and_end(peer: &Socket, request: &[u8]) {
    say(peer, request);
    peer.shutdown(Shutdown::Write).unwrap();
}

fn a_fed_reply_is_whole(rig: Rig) {
    for pause in [true, false] {
        rig.each_kind(|rig, kind| {
            let service = download(|el, conn| el.close(conn).unwrap()).pause_when_full(pause);
            let (_, peer) = rig.link(kind, service);
            ask_and_end(&peer, b"?");
            rig.settle();
            rig.assert_whole(&peer, PLENTY);
            assert!(rig.reason().is_clean());
        });
    }
}

fn a_fed_reply_that_just_stops_ends_the_connection(rig: Rig) {
    for pause in [true, false] {
        rig.each_kind(|rig, kind| {
            let (_, peer) = rig.link(kind, download(|_, _| {}).pause_when_full(pause));
            ask_and_end(&peer, b"?");
            rig.assert_whole(&peer, PLENTY);
            assert!(matches!(rig.reason(), Reason::PeerClosed));
        });
    }
}

/// The queue is then empty between a flush and the `on_drained` that follows it.
fn a_fed_reply_is_whole_when_the_kernel_takes_each_part_at_once(rig: Rig) {
    for (low, high) in [(0, 1), (1000, 30_000)] {
        rig.each_kind(|rig, kind| {
            let service = download(|_, _| {}).marks(low, high).pause_when_full(false);
            let (conn, peer) = rig.link(kind, service);
            widen(&rig.el, conn);
            ask_and_end(&peer, b"?");
            rig.assert_whole(&peer, PLENTY);
            assert!(matches!(rig.reason(), Reason::PeerClosed));
        });
    }
}

fn a_fed_reply_that_stalls_is_cut(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let service = download(|_, _| {}).pause_when_full(false).close_timeout(ms(20));
        let (_, peer) = rig.link(kind, service);
        ask_and_end(&peer, b"?");
        assert!(matches!(rig.reason(), Reason::CloseTimeout));
        let (heard, end) = take_all(&peer);
        assert_eq!((heard.len() < PLENTY, end), (true, kind.cut()));
    });
}

/// Each reply fills the connection, so the later requests are kept while the end is waiting.
fn pipelined_requests_are_all_answered(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let service = recorder().marks(1000, 50_000).on_data(|el, seen, conn, _| {
            el.write(conn, &pattern(PLENTY)[seen.fed..][..PLENTY / 6]).unwrap();
            seen.fed += PLENTY / 6;
            1
        });
        let (_, peer) = rig.link(kind, service);
        ask_and_end(&peer, b"??????");
        rig.assert_whole(&peer, PLENTY);
        assert!(matches!(rig.reason(), Reason::PeerClosed));
    });
}

fn a_late_reply_is_sent_without_close_on_end(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let service = recorder().close_on_end(false).close_timeout(HOUR).linger(ms(1));
        let (conn, peer) = rig.link(kind, service);
        ask_and_end(&peer, b"?");
        rig.until(|seen| seen.input == b"?");
        rig.assert_rests();
        assert_eq!(take(&peer, &mut Vec::new()), None);
        rig.el.write(conn, pattern(PLENTY)).unwrap();
        rig.el.close(conn).unwrap();
        rig.assert_whole(&peer, PLENTY);
        assert!(matches!(rig.reason(), Reason::Closed));
    });
}

fn both_ends_close_it_without_close_on_end(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder().close_on_end(false).linger(HOUR));
        ask_and_end(&peer, b"?");
        rig.settle();
        rig.el.write(conn, pattern(SOME)).unwrap();
        rig.el.close_write(conn).unwrap();
        rig.assert_whole(&peer, SOME);
        assert!(rig.reason().is_clean());
    });
}

fn it_still_idles_without_close_on_end(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (own, peer) = kind.pair();
        ask_and_end(&peer, b"?");
        let service = recorder().close_on_end(false).close_timeout(ms(1)).idle_timeout(ms(30));
        rig.el.adopt(own, service).unwrap();
        assert!(matches!(rig.reason(), Reason::IdleTimeout));
        assert_eq!(take_all(&peer), (Vec::new(), End::Normal));
    });
}
