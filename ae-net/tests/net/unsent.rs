//! Counting the output that has not reached the peer's system.

use std::io::ErrorKind;

use ae_net::{Net, Reason};

use crate::link::*;
use crate::needs::Need;
use crate::rig::*;

suite! {
    it_follows_the_output, only_tcp_counts_the_kernels_queue, it_ends_with_on_close,
    each_on_close_gets_its_own_count, a_failed_connect_sent_nothing, an_end_is_not_a_byte,
    a_send_that_the_backend_holds_counts;
    unfiltered: it_is_exact_after_an_abort,
}

fn it_follows_the_output(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder());
        assert_eq!(rig.el.unsent(conn).unwrap(), 0);
        rig.el.write(conn, pattern(PLENTY)).unwrap();
        let (mut last, mut heard) = (rig.el.unsent(conn).unwrap(), Vec::new());
        assert_eq!(last, PLENTY as u64);
        while last > 0 {
            rig.step();
            let unsent = rig.el.unsent(conn).unwrap();
            assert!(unsent <= last && unsent >= rig.el.queued(conn).unwrap() as u64);
            assert_eq!(take(&peer, &mut heard), None);
            assert!(heard.len() as u64 + unsent >= PLENTY as u64);
            last = unsent;
        }
    });
}

fn only_tcp_counts_the_kernels_queue(rig: Rig) {
    rig.each_kind(|rig, kind| {
        if kind == Kind::Tcp && rig.lacks(Need::SendQueue, kind) {
            return;
        }
        let (conn, _peer) = rig.link(kind, recorder());
        widen(&rig.el, conn);
        rig.el.write(conn, pattern(SOME)).unwrap();
        rig.settle();
        assert_eq!(rig.el.queued(conn).unwrap(), 0);
        let unsent = rig.el.unsent(conn).unwrap() as usize;
        assert!(if kind == Kind::Tcp { unsent > SOME / 2 } else { unsent == 0 }, "{unsent}");
    });
}

fn it_is_exact_after_an_abort(mut rig: Rig) {
    let (conn, peer) = rig.link(Kind::Unix, tally());
    rig.el.write(conn, pattern(PLENTY)).unwrap();
    rig.settle();
    rig.el.abort(conn).unwrap();
    let before_on_close = rig.el.unsent(conn).unwrap();
    assert!(matches!(rig.reason(), Reason::Aborted));
    let missing = (PLENTY - take_all(&peer).0.len()) as u64;
    assert_eq!((before_on_close, rig.seen.unsent[0]), (missing, missing));
}

fn it_ends_with_on_close(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, _peer) = rig.link(kind, tally());
        rig.el.write(conn, b"lost").and_then(|_| rig.el.abort(conn)).unwrap();
        rig.reason();
        assert_eq!(rig.seen.unsent, [4]);
        assert_eq!(rig.el.unsent(conn).unwrap_err().kind(), ErrorKind::NotConnected);
    });
}

/// The later connections get the descriptor of the first, and each `on_close` runs a nested turn.
fn each_on_close_gets_its_own_count(mut rig: Rig) {
    let service = recorder().on_close(|el, seen, conn, _| {
        let before = el.unsent(conn).unwrap();
        turn_for_a_while(el, seen, ms(0));
        assert_eq!(el.unsent(conn).unwrap(), before);
        seen.unsent.push(before);
    });
    for len in 1..=3 {
        let (conn, _) = rig.adopt(service.clone());
        rig.el.write(conn, pattern(len)).and_then(|_| rig.el.abort(conn)).unwrap();
    }
    rig.until(|seen| seen.unsent.len() == 3);
    rig.seen.unsent.sort_unstable();
    assert_eq!(rig.seen.unsent, [1, 2, 3]);
}

fn a_failed_connect_sent_nothing(mut rig: Rig) {
    // The port of a connected socket is taken, and nothing listens on it.
    let (_own, deaf) = Kind::Tcp.pair();
    let conn = rig.el.connect(deaf.local_addr().unwrap().as_socket().unwrap(), tally()).unwrap();
    let written = rig.el.write(conn, b"request").map_or(0, |_| 7);
    assert!(matches!(rig.reason(), Reason::ConnectFailed(_)));
    assert_eq!(rig.seen.unsent, [written]);
}

/// TCP gives its end a sequence number, so the kernel counts that as one more byte.
fn an_end_is_not_a_byte(mut rig: Rig) {
    let (conn, _peer) = rig.link(Kind::Tcp, recorder());
    rig.el.close_write(conn).unwrap();
    for _ in 0..3 {
        rig.step();
        assert_eq!(rig.el.unsent(conn).unwrap(), 0);
    }
}

/// The writes are small enough to go as completions where the backend has those.
fn a_send_that_the_backend_holds_counts(rig: Rig) {
    rig.each_kind(|rig, kind| {
        if kind == Kind::Tcp && rig.lacks(Need::SendQueue, kind) {
            return;
        }
        let (conn, peer) = rig.link(kind, tally());
        for chunk in pattern(SOME).chunks(4000) {
            rig.el.write(conn, chunk).unwrap();
            rig.step();
        }
        rig.el.abort(conn).unwrap();
        rig.reason();
        let (heard, unsent) = (take_all(&peer).0, rig.seen.unsent[0] as usize);
        assert!(pattern(SOME).starts_with(&heard));
        assert!(unsent < SOME && heard.len() + unsent >= SOME, "{} and {unsent}", heard.len());
    });
}
