//! TLS that starts on an open connection, and a connection with TLS that changes its service.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;

use ae_net::{Conn, EarlyInput, Net};
use ae_tls::{Tls, TlsService};
use socket2::Socket;

use crate::peer::Peer;
use crate::rig::{BRIEF, LARGE, Rig, Service, pattern};

suite!(everywhere:
    tls_starts_from_on_data,
    tls_starts_from_outside_a_callback,
    earlier_output_is_plain_and_later_output_is_encrypted,
    a_close_waits_for_the_handshake,
    early_input_is_refused,
    a_silent_peer_meets_the_handshake_timeout,
    a_peer_that_leaves_fails_the_handshake,
    a_refusal_leaves_a_plain_connection_whole,
    a_second_filter_is_refused,
    alpn_chooses_the_service,
);
suite!(as_server: a_client_hello_may_come_with_the_proxy_header);
suite!(over_tcp: the_proxy_header_and_the_client_hello_may_be_split_anywhere);

const HEADER: &[u8] = b"PROXY TCP4 192.0.2.1 192.0.2.2 56324 443\r\n";

/// A service that answers its first line with `reply`, and then starts the filter of `secure`. It
/// records nothing, so whatever is in the log was heard by `secure`.
fn upgrading(reply: &'static str, secure: Service, early_input: EarlyInput) -> Service {
    Service::new().on_close(|_, _, _, why| panic!("the old service heard: {why}")).on_data(
        move |el, _, conn, data| {
            let Some(end) = data.iter().position(|&byte| byte == b'\n') else { return 0 };
            el.write(conn, reply).unwrap();
            el.start_filter(conn, secure.clone(), early_input).unwrap();
            end + 1
        },
    )
}

/// An open connection without TLS, whose `on_open` is left out of the log.
fn open_plain(rig: &mut Rig) -> (Conn, Socket) {
    let (conn, socket) = rig.socket(rig.service());
    rig.until(conn, |heard| heard.opened);
    rig.log.of(conn).opened = false;
    (conn, socket)
}

#[track_caller]
fn expect_plain(rig: &mut Rig, mut socket: &Socket, expected: &[u8]) {
    let mut got = vec![0; expected.len()];
    rig.beside(|| socket.read_exact(&mut got)).unwrap();
    assert!(got == expected, "other bytes came");
}

/// Finishes the handshake with a service that echoes, and checks the connection up to its end.
#[track_caller]
fn echoes_over_tls(rig: &mut Rig, conn: Conn, mut peer: Peer) {
    rig.beside(move || {
        peer.handshake().unwrap();
        peer.send("secret");
        peer.close_notify();
        assert_eq!(peer.rest(), b"secret");
    });
    rig.closes_cleanly(conn);
    assert!(rig.log.of(conn).opened);
}

fn tls_starts_from_on_data(mut rig: Rig) {
    let service = upgrading("go\n", rig.with_tls(rig.echo()), EarlyInput::Refuse);
    let (conn, mut socket) = rig.socket(service);
    socket.write_all(b"STARTTLS\n").unwrap();
    expect_plain(&mut rig, &socket, b"go\n");
    assert!(!rig.log.of(conn).opened && rig.el.tls_info(conn).is_err());
    let peer = rig.peer(socket);
    echoes_over_tls(&mut rig, conn, peer);
}

fn tls_starts_from_outside_a_callback(mut rig: Rig) {
    let (conn, socket) = open_plain(&mut rig);
    rig.el.start_filter(conn, rig.with_tls(rig.echo()), EarlyInput::Refuse).unwrap();
    let peer = rig.peer(socket);
    echoes_over_tls(&mut rig, conn, peer);
}

fn earlier_output_is_plain_and_later_output_is_encrypted(mut rig: Rig) {
    let (large, path) = (pattern(LARGE), rig.dir.0.join("file"));
    fs::write(&path, &large).unwrap();
    let write = |rig: &mut Rig, conn, is_file| match is_file {
        true => rig.el.send_file(conn, File::open(&path).unwrap(), 0..LARGE as u64).unwrap(),
        false => rig.el.write(conn, &large).unwrap(),
    };
    // The filter begins between each kind of output and each other kind.
    for (before, after) in [(false, false), (false, true), (true, false), (true, true)] {
        let (conn, socket) = open_plain(&mut rig);
        _ = write(&mut rig, conn, !before);
        _ = write(&mut rig, conn, before);
        rig.el.start_filter(conn, rig.with_tls(rig.service()), EarlyInput::Refuse).unwrap();
        _ = write(&mut rig, conn, after);
        expect_plain(&mut rig, &socket, &large.repeat(2));
        let mut peer = rig.peer(socket);
        rig.beside(|| {
            peer.handshake().unwrap();
            peer.expect(&large);
            peer.send("thanks");
            peer.close_notify();
            assert_eq!(peer.rest(), b"");
        });
        drop(peer);
        rig.closes_cleanly(conn);
        assert_eq!(rig.log.of(conn).input, b"thanks");
    }
}

fn a_close_waits_for_the_handshake(mut rig: Rig) {
    let (conn, socket) = open_plain(&mut rig);
    rig.el.write(conn, "plain").unwrap();
    rig.el.start_filter(conn, rig.with_tls(rig.service()), EarlyInput::Refuse).unwrap();
    rig.el.write(conn, "secret").unwrap();
    rig.el.close(conn).unwrap();
    expect_plain(&mut rig, &socket, b"plain");
    let mut peer = rig.peer(socket);
    rig.beside(move || {
        peer.handshake().unwrap();
        assert_eq!(peer.rest(), b"secret");
        peer.close_notify();
    });
    rig.closes_cleanly(conn);
}

fn early_input_is_refused(mut rig: Rig) {
    let service = upgrading("go\n", rig.with_tls(rig.service()), EarlyInput::Refuse);
    let (conn, mut socket) = rig.socket(service);
    socket.write_all(b"STARTTLS\ninjected\n").unwrap();
    let error = rig.handshake_error(conn);
    assert!(error.to_string().contains("plain text"), "{error}");
    assert_eq!(error.kind(), ErrorKind::InvalidData);
    assert_eq!(rig.log.of(conn).input, b"");
    expect_plain(&mut rig, &socket, b"go\n");
}

/// Sends the header and the ClientHello in two parts, the first of which has `split` bytes or all.
/// Returns their whole length.
fn send_in_two(rig: &mut Rig, split: usize) -> usize {
    let service = upgrading("", rig.with_tls(rig.echo()), EarlyInput::Handshake);
    let (conn, socket) = rig.socket(service);
    let mut peer = rig.peer(socket);
    let bytes = [HEADER, &peer.seal(b"")].concat();
    let (first, second) = bytes.split_at(split.min(bytes.len()));
    peer.socket.write_all(first).unwrap();
    // The connection opens, reads, and takes the first step of the handshake.
    for _ in 0..4 {
        rig.turn_until(|_| true);
    }
    peer.socket.write_all(second).unwrap();
    echoes_over_tls(rig, conn, peer);
    bytes.len()
}

fn a_client_hello_may_come_with_the_proxy_header(mut rig: Rig) {
    send_in_two(&mut rig, usize::MAX);
}

fn the_proxy_header_and_the_client_hello_may_be_split_anywhere(mut rig: Rig) {
    rig.setup.is_server = true;
    rig.client.resumption = rustls::client::Resumption::disabled();
    for split in 1..send_in_two(&mut rig, 0) {
        send_in_two(&mut rig, split);
    }
}

fn a_silent_peer_meets_the_handshake_timeout(mut rig: Rig) {
    // The timeout also covers plain output that the peer does not take.
    for len in [0, LARGE] {
        let (conn, _socket) = open_plain(&mut rig);
        _ = rig.el.write(conn, pattern(len)).unwrap();
        let secure = rig.with_tls(rig.service().handshake_timeout(BRIEF));
        let began = std::time::Instant::now();
        rig.el.start_filter(conn, secure, EarlyInput::Refuse).unwrap();
        assert_eq!(rig.handshake_error(conn).kind(), ErrorKind::TimedOut);
        assert!(began.elapsed() >= BRIEF / 2);
        assert_eq!(rig.log.of(conn).unsent > 0, len > 0);
    }
}

fn a_peer_that_leaves_fails_the_handshake(mut rig: Rig) {
    let service = upgrading("go\n", rig.with_tls(rig.service()), EarlyInput::Refuse);
    let (conn, mut socket) = rig.socket(service);
    socket.write_all(b"STARTTLS\n").unwrap();
    socket.shutdown(Shutdown::Write).unwrap();
    assert_eq!(rig.handshake_error(conn).kind(), ErrorKind::UnexpectedEof);
}

#[track_caller]
fn refuses(rig: &mut Rig, conn: Conn, service: Service, words: &str) {
    let error = rig.el.start_filter(conn, service, EarlyInput::Refuse).unwrap_err();
    assert!(error.to_string().contains(words), "{error}");
}

fn a_refusal_leaves_a_plain_connection_whole(mut rig: Rig) {
    let secure = rig.with_tls(Service::new());
    let nameless = Service::new().tls_client(rig.client.clone());
    let (conn, mut socket) = open_plain(&mut rig);
    rig.el.write(conn, "one").unwrap();
    refuses(&mut rig, conn, Service::new(), "no filter");
    refuses(&mut rig, conn, nameless, "tls_client_for");
    rig.el.write(conn, "two").unwrap();
    rig.el.close_write(conn).unwrap();
    refuses(&mut rig, conn, secure.clone(), "ended its output");
    expect_plain(&mut rig, &socket, b"onetwo");
    socket.write_all(b"three").unwrap();
    drop(socket);
    rig.closes_cleanly(conn);
    assert!(rig.log.of(conn).input == b"three" && !rig.log.of(conn).opened);
    assert!(rig.el.start_filter(conn, secure.clone(), EarlyInput::Refuse).is_err());

    let ((a, mut near), (b, far)) = (open_plain(&mut rig), open_plain(&mut rig));
    rig.el.relay(a, b).unwrap();
    refuses(&mut rig, a, secure, "is relayed");
    near.write_all(b"passed on").unwrap();
    expect_plain(&mut rig, &far, b"passed on");
}

fn a_second_filter_is_refused(mut rig: Rig) {
    let secure = rig.with_tls(Service::new());
    let (conn, socket) = open_plain(&mut rig);
    rig.el.start_filter(conn, rig.with_tls(rig.echo()), EarlyInput::Refuse).unwrap();
    refuses(&mut rig, conn, secure.clone(), "has a filter");
    let mut peer = rig.peer(socket);
    rig.beside(|| peer.handshake()).unwrap();
    rig.until(conn, |heard| heard.opened);
    refuses(&mut rig, conn, secure, "has a filter");
    echoes_over_tls(&mut rig, conn, peer);
}

fn alpn_chooses_the_service(mut rig: Rig) {
    let echo = rig.echo();
    let shout = rig.service().on_data(|el, _, conn, data| {
        _ = el.write(conn, data.to_ascii_uppercase());
        data.len()
    });
    let dispatch = Service::new().on_open(move |el, _, conn| {
        let shouts = el.tls_info(conn).unwrap().alpn_protocol() == Some(b"shout");
        el.set_service(conn, if shouts { shout.clone() } else { echo.clone() }).unwrap();
    });
    rig.server.alpn_protocols = vec![b"echo".into(), b"shout".into()];
    for (protocol, answer) in [("echo", "hello"), ("shout", "HELLO")] {
        rig.client.alpn_protocols = vec![protocol.into()];
        let (conn, mut peer) = rig.begin(dispatch.clone());
        // The request leaves with the end of the handshake.
        peer.tls.writer().write_all(b"hello").unwrap();
        rig.beside(|| {
            peer.handshake().unwrap();
            peer.expect(answer);
        });
        assert!(rig.log.of(conn).opened);
        assert_eq!(rig.el.tls_info(conn).unwrap().alpn_protocol(), Some(protocol.as_bytes()));
        peer.close_notify();
        assert_eq!(rig.beside(move || peer.rest()), b"");
        rig.closes_cleanly(conn);
    }
}
