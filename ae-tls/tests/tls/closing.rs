//! Each way to close, and whether the peer sees close_notify.

use std::io::{ErrorKind, Read, Write};
use std::thread;

use ae_net::{Net, Reason};

use crate::rig::{BRIEF, LARGE, PATIENCE, Rig, pattern};

suite!(everywhere:
    close_sends_everything_and_then_close_notify,
    close_write_leaves_the_input_open,
    a_reply_can_follow_the_peers_close_notify,
    abort_sends_no_close_notify,
    a_shutdown_is_a_clean_close,
    an_idle_timeout_sends_close_notify,
    an_idle_timeout_that_drops_output_does_not,
    a_slow_record_is_not_silence,
    a_stalled_close_times_out_and_counts_what_is_unsent,
    a_peer_that_talks_during_a_close_loses_nothing,
    a_peer_that_never_closes_is_left_after_linger,
    close_notify_and_an_immediate_close_are_clean,
    a_peer_may_close_without_reading_close_notify,
    dropping_the_loop_sends_no_close_notify,
);
suite!(as_server: a_client_need_not_read_its_session_tickets);

fn close_sends_everything_and_then_close_notify(mut rig: Rig) {
    for len in [0, 10, LARGE] {
        let (conn, mut peer) = rig.open(rig.service());
        rig.el.write(conn, pattern(len)).unwrap();
        rig.el.close(conn).unwrap();
        rig.beside(move || {
            assert!(peer.rest() == pattern(len));
            assert_eq!(peer.socket.read(&mut [0]).unwrap(), 0, "the socket's own end follows");
        });
        assert!(matches!(rig.closed(conn), Reason::Closed));
        rig.closes_cleanly(conn);
    }
}

fn close_write_leaves_the_input_open(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service());
    rig.el.write(conn, "question").unwrap();
    rig.el.close_write(conn).unwrap();
    rig.beside(|| {
        assert_eq!(peer.rest(), b"question");
        peer.send(pattern(LARGE));
        peer.close_notify();
    });
    rig.closes_cleanly(conn);
    assert!(rig.log.of(conn).input == pattern(LARGE));
}

fn a_reply_can_follow_the_peers_close_notify(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.lasting());
    peer.send("question");
    peer.close_notify();
    rig.until(conn, |heard| heard.ended && heard.input == b"question");
    rig.settle();
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.el.close(conn).unwrap();
    assert!(rig.beside(|| peer.rest()) == pattern(LARGE));
    rig.closes_cleanly(conn);
}

fn abort_sends_no_close_notify(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service());
    rig.el.write(conn, "sent").unwrap();
    rig.beside(|| peer.expect("sent"));
    rig.el.write(conn, "dropped").unwrap();
    rig.el.abort(conn).unwrap();
    assert!(matches!(rig.closed(conn), Reason::Aborted));
    assert!((7..=11).contains(&rig.log.of(conn).unsent));
    let (rest, error) = peer.rest_until_cut();
    let end = if rig.setup.is_unix { ErrorKind::UnexpectedEof } else { ErrorKind::ConnectionReset };
    assert_eq!((rest.len(), error.kind()), (0, end));
}

fn a_shutdown_is_a_clean_close(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service());
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.el.shutdown(PATIENCE, |_, _| {});
    assert!(rig.beside(move || peer.rest()) == pattern(LARGE));
    assert!(matches!(rig.closed(conn), Reason::Shutdown));
}

fn an_idle_timeout_sends_close_notify(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service().idle_timeout(BRIEF));
    assert!(matches!(rig.closed(conn), Reason::IdleTimeout));
    assert_eq!(peer.rest(), b"");
}

fn an_idle_timeout_that_drops_output_does_not(mut rig: Rig) {
    let (conn, mut peer) = rig.begin(rig.service().idle_timeout(BRIEF));
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.beside(|| peer.handshake()).unwrap();
    assert!(matches!(rig.closed(conn), Reason::IdleTimeout));
    assert!(pattern(LARGE).starts_with(&peer.rest_until_cut().0));
}

/// The loop's own thread sends each byte, so a slow machine cannot make a gap.
fn a_slow_record_is_not_silence(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service().read_timeout(8 * BRIEF));
    for piece in peer.seal(&[7; 80]).chunks(10) {
        peer.socket.write_all(piece).unwrap();
        rig.turn_for(BRIEF);
    }
    rig.until(conn, |heard| heard.input == [7; 80]);
}

fn a_stalled_close_times_out_and_counts_what_is_unsent(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service().close_timeout(BRIEF));
    rig.el.write(conn, pattern(LARGE)).unwrap();
    assert_eq!(rig.el.unsent(conn).unwrap(), LARGE as u64);
    rig.el.close(conn).unwrap();
    assert!(matches!(rig.closed(conn), Reason::CloseTimeout));
    let (got, _) = peer.rest_until_cut();
    assert!(pattern(LARGE).starts_with(&got));
    let (unsent, missing) = (rig.log.of(conn).unsent as usize, LARGE - got.len());
    assert!(unsent <= LARGE, "{unsent}");
    // Other systems drop unread input at a reset.
    if cfg!(target_os = "linux") {
        assert!((missing..=missing + (128 << 10)).contains(&unsent), "{unsent} for {missing}");
    }
}

fn a_peer_that_talks_during_a_close_loses_nothing(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service().linger(PATIENCE));
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.el.close(conn).unwrap();
    rig.beside(move || {
        for chunk in pattern(LARGE).chunks(100_000) {
            peer.send([0; 30_000]);
            peer.expect(chunk);
            thread::sleep(BRIEF / 50);
        }
        assert_eq!(peer.rest(), b"");
    });
    rig.closes_cleanly(conn);
    assert_eq!(rig.log.of(conn).input, b"");
}

fn a_peer_that_never_closes_is_left_after_linger(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service().linger(BRIEF));
    rig.el.write(conn, "bye").unwrap();
    rig.el.close(conn).unwrap();
    rig.closes_cleanly(conn);
    assert_eq!(peer.rest(), b"bye");
}

fn close_notify_and_an_immediate_close_are_clean(mut rig: Rig) {
    for loop_is_turning in [false, true] {
        let (conn, mut peer) = rig.open(rig.echo());
        rig.beside(|| {
            peer.send("ping");
            peer.expect("ping");
        });
        let leave = move || { peer }.close_notify();
        if loop_is_turning {
            rig.beside(leave)
        } else {
            leave()
        }
        assert!(matches!(rig.closed(conn), Reason::PeerClosed), "{:?}", rig.log.of(conn).reason);
    }
}

/// Its system answers the unread close_notify with a reset, as with an HTTP client that has its body.
fn a_peer_may_close_without_reading_close_notify(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service().linger(PATIENCE));
    rig.el.write(conn, "reply").unwrap();
    rig.beside(|| peer.expect("reply"));
    while rig.el.unsent(conn).unwrap() > 0 {
        rig.turn_for(BRIEF / 10);
    }
    rig.el.close(conn).unwrap();
    rig.beside(|| peer.socket.peek(&mut [std::mem::MaybeUninit::uninit()])).unwrap();
    drop(peer);
    rig.closes_cleanly(conn);
}

fn dropping_the_loop_sends_no_close_notify(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service());
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.settle();
    drop(rig);
    assert!(pattern(LARGE).starts_with(&peer.rest_until_cut().0));
}

fn a_client_need_not_read_its_session_tickets(mut rig: Rig) {
    for tickets_are_sent_first in [false, true] {
        let (conn, mut peer) = rig.begin(rig.service());
        rig.beside(|| {
            while peer.tls.is_handshaking() {
                peer.flush().and_then(|()| peer.receive()).unwrap();
            }
        });
        if tickets_are_sent_first {
            peer.flush().unwrap();
            rig.until(conn, |heard| heard.opened);
            rig.settle();
        }
        peer.send(pattern(5000));
        peer.close_notify();
        drop(peer);
        rig.closes_cleanly(conn);
        assert!(rig.log.of(conn).input == pattern(5000));
    }
}
