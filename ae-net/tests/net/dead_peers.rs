//! A dead peer is noticed even when the connection is neither reading nor writing.

use ae_net::{Conn, Net, Reason};
use socket2::Socket;

use crate::link::*;
use crate::needs::Need;
use crate::rig::*;

suite! {
    a_reset_after_the_end_closes, a_reset_without_close_on_end_closes, a_reset_while_paused_closes,
    a_unix_peer_that_closes_after_the_end_is_clean, a_unix_peer_that_leaves_output_unread_is_not,
    a_live_peer_is_left_alone, the_checks_do_not_keep_the_loop_going,
    a_paused_connection_keeps_the_input_of_a_dead_peer,
}

#[cfg(target_os = "linux")]
suite!(a_failed_keep_alive_closes);

fn ended(rig: &mut Rig, kind: Kind) -> (Conn, Socket) {
    let (conn, peer) = rig.link(kind, recorder().on_end(|_, seen, _, _| seen.log.push("end")));
    end_before_reset(&peer);
    rig.until(|seen| seen.log.last() == Some(&"end"));
    (conn, peer)
}

fn a_reset_after_the_end_closes(mut rig: Rig) {
    let (_, peer) = ended(&mut rig, Kind::Tcp);
    // The first check finds the peer alive.
    rig.run_for(ms(120));
    reset(peer);
    assert!(matches!(rig.reason(), Reason::Error(_)));
    assert_eq!(rig.seen.log, ["open", "end", "close"]);
}

fn a_reset_without_close_on_end_closes(mut rig: Rig) {
    let (_, peer) = rig.link(Kind::Tcp, recorder().close_on_end(false));
    end_before_reset(&peer);
    rig.settle();
    reset(peer);
    assert!(matches!(rig.reason(), Reason::Error(_)));
}

fn a_reset_while_paused_closes(mut rig: Rig) {
    let (conn, peer) = rig.link(Kind::Tcp, recorder());
    rig.el.pause(conn).unwrap();
    rig.settle();
    reset(peer);
    assert!(matches!(rig.reason(), Reason::Error(_)));
}

fn a_unix_peer_that_closes_after_the_end_is_clean(mut rig: Rig) {
    let (conn, peer) = ended(&mut rig, Kind::Unix);
    rig.el.write(conn, b"read").unwrap();
    assert_eq!(rig.hear(&peer, 4), b"read");
    drop(peer);
    assert!(matches!(rig.reason(), Reason::PeerClosed));
}

fn a_unix_peer_that_leaves_output_unread_is_not(mut rig: Rig) {
    if rig.lacks(Need::ErrorForUnreadOutput, Kind::Unix) {
        return;
    }
    let (conn, peer) = ended(&mut rig, Kind::Unix);
    rig.el.write(conn, b"unread").unwrap();
    rig.settle();
    drop(peer);
    assert!(matches!(rig.reason(), Reason::Error(_)));
}

fn a_live_peer_is_left_alone(mut rig: Rig) {
    let links = KINDS.map(|kind| ended(&mut rig, kind));
    rig.run_for(ms(320));
    rig.assert_rests();
    for (conn, peer) in links {
        rig.el.write(conn, pattern(100)).and_then(|_| rig.el.close(conn)).unwrap();
        rig.assert_whole(&peer, 100);
        assert!(matches!(rig.reason(), Reason::Closed));
    }
}

fn the_checks_do_not_keep_the_loop_going(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (paused, _peer) = rig.link(kind, recorder());
        rig.el.pause(paused).unwrap();
        let _ended = ended(rig, kind);
        rig.el.run_until_idle(&mut rig.seen).unwrap();
        assert_eq!(rig.el.connection_count(), 2);
    });
}

/// Looking for the error takes it out of the socket, and it must not then pass for a normal end.
fn a_paused_connection_keeps_the_input_of_a_dead_peer(rig: Rig) {
    rig.each_kind(|rig, kind| {
        if rig.lacks(Need::ErrorForUnreadOutput, kind) {
            return;
        }
        let (conn, peer) = rig.link(kind, recorder().on_end(|_, seen, _, _| seen.log.push("end")));
        rig.el.write(conn, b"unread").and_then(|_| rig.el.pause(conn)).unwrap();
        rig.settle();
        say(&peer, b"last");
        reset(peer);
        rig.run_for(ms(150));
        assert_eq!(rig.seen.log, ["open"]);
        rig.el.resume(conn).unwrap();
        assert!(matches!(rig.reason(), Reason::Error(_)));
        assert_eq!((&rig.seen.input[..], rig.seen.count("end")), (&b"last"[..], 0));
    });
}

/// Each peer's own socket is given a filter that drops every packet, as if its cable were pulled.
#[cfg(target_os = "linux")]
fn a_failed_keep_alive_closes(mut rig: Rig) {
    use socket2::{SockFilter, SockRef, TcpKeepalive};

    let paused = rig.link(Kind::Tcp, recorder());
    rig.el.pause(paused.0).unwrap();
    let links = [paused, ended(&mut rig, Kind::Tcp)];
    // A peer whose end is not yet acknowledged would repeat it, which is a sign of life.
    rig.run_for(ms(60));
    let probes = TcpKeepalive::new().with_time(ms(1000)).with_interval(ms(1000)).with_retries(1);
    let drop_all = [SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, 0)];
    for (conn, peer) in &links {
        if let Err(error) = peer.attach_filter(&drop_all) {
            return test_support::skip(&rig.name, format!("no socket filter: {error}"));
        }
        SockRef::from(&rig.el.socket(*conn).unwrap()).set_tcp_keepalive(&probes).unwrap();
    }
    for _ in &links {
        let reason = rig.reason();
        let timed_out = std::io::ErrorKind::TimedOut;
        assert!(matches!(&reason, Reason::Error(e) if e.kind() == timed_out), "{reason:?}");
    }
}
