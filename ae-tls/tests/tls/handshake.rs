//! Handshakes that are slow or fail, and calls that are made before one has ended.

use std::io::{ErrorKind, Read, Write};
use std::sync::Arc;

use ae_net::{Net, Reason};
use ae_tls::Tls;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConnection, Connection, Error, HandshakeKind};

use crate::configs::{self, LOCALHOST};
use crate::peer::{Peer, alert, rustls_error};
use crate::rig::{BRIEF, LARGE, Rig, pattern};

suite!(everywhere:
    a_silent_peer_times_out,
    a_trickle_does_not_extend_the_timeout,
    a_handshake_in_small_pieces_succeeds,
    plain_text_fails_the_handshake,
    a_peer_that_leaves_fails_the_handshake,
    no_common_version_fails_with_an_alert,
    writes_and_a_close_wait_for_the_handshake,
    abort_and_shutdown_end_a_handshake,
    data_may_come_with_the_last_message_of_the_handshake,
);
suite!(as_server: a_stalled_handshake_holds_up_nobody, a_resumed_session_loses_no_early_data);

fn a_silent_peer_times_out(mut rig: Rig) {
    let (conn, mut peer) = rig.begin(rig.service().handshake_timeout(BRIEF));
    rig.el.write(conn, "waits").unwrap();
    assert!(rig.el.tls_info(conn).is_err());
    let error = rig.handshake_error(conn);
    assert_eq!(error.kind(), ErrorKind::TimedOut);
    assert!(error.to_string().contains("handshake_timeout"));
    assert_eq!(rig.log.of(conn).unsent, 5);
    let end = peer.socket.read_to_end(&mut Vec::new());
    assert!(end.is_ok() || end.is_err_and(|error| error.kind() == ErrorKind::ConnectionReset));
}

fn a_trickle_does_not_extend_the_timeout(mut rig: Rig) {
    let (conn, mut peer) = rig.begin(rig.service().handshake_timeout(2 * BRIEF));
    // This begins a handshake record of 16 KiB.
    _ = peer.socket.write_all(&[22, 3, 3, 0x40, 0]);
    for sent in 0.. {
        assert!(sent < 2000, "every byte restarts the timeout");
        rig.turn_for(BRIEF / 10);
        if rig.log.of(conn).reason.is_some() {
            break;
        }
        _ = peer.socket.write_all(&[0]);
    }
    assert_eq!(rig.handshake_error(conn).kind(), ErrorKind::TimedOut);
}

fn a_handshake_in_small_pieces_succeeds(mut rig: Rig) {
    let (conn, mut peer) = rig.begin(rig.echo());
    loop {
        for piece in peer.seal(b"").chunks(37) {
            assert!(!rig.log.of(conn).opened || !peer.tls.is_handshaking());
            peer.socket.write_all(piece).unwrap();
            rig.turn_for(BRIEF / 50);
        }
        if !peer.tls.is_handshaking() {
            break;
        }
        assert_ne!(rig.beside(|| peer.receive()).unwrap(), 0);
    }
    peer.send("ping");
    rig.beside(|| peer.expect("ping"));
}

fn plain_text_fails_the_handshake(mut rig: Rig) {
    let (conn, mut peer) = rig.begin(rig.echo());
    rig.settle();
    peer.socket.write_all(b"GET / HTTP/1.1\r\n\r\n").unwrap();
    assert!(matches!(rustls_error(rig.handshake_error(conn)), Error::InvalidMessage(_)));
    let mut answer = Vec::new();
    _ = peer.socket.read_to_end(&mut answer);
    // The last record is an alert of two bytes, which is fatal.
    assert!(matches!(answer[..], [.., 21, 3, _, 0, 2, 2, _]), "{answer:?}");
}

fn a_peer_that_leaves_fails_the_handshake(mut rig: Rig) {
    let (conn, peer) = rig.begin(rig.service());
    rig.settle();
    peer.socket.shutdown(std::net::Shutdown::Write).unwrap();
    let error = rig.handshake_error(conn);
    assert_eq!(error.kind(), ErrorKind::UnexpectedEof);
    assert!(error.to_string().contains("during the TLS handshake"), "{error}");
}

fn no_common_version_fails_with_an_alert(mut rig: Rig) {
    rig.server =
        configs::server(if rig.setup.version == &TLS13 { &TLS12 } else { &TLS13 }, &LOCALHOST);
    let (conn, mut peer) = rig.begin(rig.service());
    let theirs = rig.beside(|| peer.handshake()).unwrap_err();
    let is_server = rig.setup.is_server;
    let ours = rig.handshake_error(conn);
    let (server, client) = if is_server { (ours, &theirs) } else { (&theirs, ours) };
    assert!(matches!(rustls_error(server), Error::PeerIncompatible(_)), "{server}");
    alert(client);
}

fn writes_and_a_close_wait_for_the_handshake(mut rig: Rig) {
    for len in [0, 10, LARGE] {
        let (conn, mut peer) = rig.begin(rig.service());
        rig.el.write(conn, pattern(len)).unwrap();
        rig.el.close(conn).unwrap();
        rig.settle();
        assert!(!rig.log.of(conn).opened);
        assert!(
            rig.beside(move || peer.handshake().map(|()| peer.rest())).unwrap() == pattern(len)
        );
        rig.closes_cleanly(conn);
    }
}

fn abort_and_shutdown_end_a_handshake(mut rig: Rig) {
    let [(aborted, _first), (stalled, _second)] = [(); 2].map(|()| rig.begin(rig.service()));
    rig.settle();
    rig.el.abort(aborted).unwrap();
    assert!(matches!(rig.closed(aborted), Reason::Aborted));
    rig.el.shutdown(BRIEF, |_, _| {});
    assert!(matches!(rig.closed(stalled), Reason::Shutdown));
    assert!(!rig.log.of(aborted).opened && !rig.log.of(stalled).opened);
}

fn data_may_come_with_the_last_message_of_the_handshake(mut rig: Rig) {
    let (conn, mut peer) = rig.begin(rig.service());
    // rustls holds this back, and sends it as soon as it may.
    peer.tls.writer().write_all(&pattern(40_000)).unwrap();
    rig.beside(|| peer.handshake()).unwrap();
    rig.until(conn, |heard| heard.opened && heard.input == pattern(40_000));
}

fn a_stalled_handshake_holds_up_nobody(mut rig: Rig) {
    let address = rig.listen(rig.echo());
    let mut stalled = rig.dial(&address);
    stalled.write_all(&[22, 3, 1]).unwrap();
    let mut peer = rig.peer(rig.dial(&address));
    rig.beside(|| {
        peer.handshake().unwrap();
        peer.send("ping");
        peer.expect("ping");
    });
    rig.settle();
    assert_eq!(rig.el.connection_count(), 2);
}

fn a_resumed_session_loses_no_early_data(mut rig: Rig) {
    (rig.server.max_early_data_size, rig.client.enable_early_data) = (1000, true);
    let (address, config) = (rig.listen(rig.echo()), Arc::new(rig.client.clone()));
    for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
        let name = "localhost".try_into().unwrap();
        let mut tls = ClientConnection::new(Arc::clone(&config), name).unwrap();
        let early = tls.early_data().map(|mut early| early.write_all(b"early ").unwrap()).is_some();
        assert_eq!(early, kind == HandshakeKind::Resumed && rig.setup.version == &TLS13);
        let mut peer = Peer::new(tls.into(), rig.dial(&address));
        let echoed = rig.beside(|| {
            peer.handshake().unwrap();
            peer.send("late");
            peer.close_notify();
            peer.rest()
        });
        let Connection::Client(tls) = &peer.tls else { unreachable!() };
        assert_eq!((tls.handshake_kind(), tls.is_early_data_accepted()), (Some(kind), early));
        assert_eq!(echoed, if early { &b"early late"[..] } else { b"late" });
    }
}
