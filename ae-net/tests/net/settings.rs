//! Adopted listeners, socket settings, credentials and the writer.

use std::io::{ErrorKind, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixListener;
use std::time::Duration;

use ae_net::Net;
use socket2::{Domain, SockRef, Socket, Type};

use crate::link::*;
use crate::rig::*;

suite! {
    an_ipv6_listener_leaves_ipv4_alone,
    an_adopted_listener_serves_its_backlog_with_the_services_options, an_adopted_unix_listener_is_served,
    only_a_listening_socket_is_adopted, a_lent_listener_outlives_its_close,
    keepalive_reaches_every_kind_of_connection, a_unix_socket_gets_its_mode,
    settings_out_of_range_are_refused, only_a_unix_peer_has_credentials, the_writer_queues_in_order,
}

const MINUTE: Duration = Duration::from_secs(60);

fn an_adopted_listener_serves_its_backlog_with_the_services_options(mut rig: Rig) {
    let socket = TcpListener::bind("127.0.0.1:0").unwrap();
    SockRef::from(&socket).set_linger(Some(MINUTE)).unwrap();
    let early = dial(&socket.local_addr().unwrap().into());
    say(&early, b"early");
    rig.el.adopt_listener(socket, echo().keepalive(MINUTE)).unwrap();
    assert_eq!(rig.hear(&early, 5), b"early");
    let accepted = rig.el.socket(rig.seen.opened[0]).unwrap();
    let accepted = SockRef::from(&accepted);
    assert!(accepted.tcp_nodelay().unwrap() && accepted.keepalive().unwrap());
    assert_eq!(accepted.linger().unwrap(), None, "a close would block the loop");
}

fn an_adopted_unix_listener_is_served(mut rig: Rig) {
    let file = SocketFile::new();
    let listener = rig.el.adopt_listener(UnixListener::bind(&file.0).unwrap(), echo()).unwrap();
    let peer = dial_small(&rig.el.listener_address(listener).unwrap());
    say(&peer, b"hi");
    assert_eq!(rig.hear(&peer, 2), b"hi");
}

fn only_a_listening_socket_is_adopted(mut rig: Rig) {
    let mut others: Vec<OwnedFd> = vec![
        UdpSocket::bind("127.0.0.1:0").unwrap().into(),
        Kind::Tcp.pair().0.into(),
        std::fs::File::open("/dev/null").unwrap().into(),
    ];
    if !cfg!(target_vendor = "apple") {
        others.push(Socket::new(Domain::IPV4, Type::STREAM, None).unwrap().into());
    }
    for other in others {
        assert_eq!(
            rig.el.adopt_listener(other, echo()).unwrap_err().kind(),
            ErrorKind::InvalidInput
        );
    }
    assert_eq!(rig.el.io_count(), 0);
}

/// This is how a server hands its port to its successor.
fn a_lent_listener_outlives_its_close(mut rig: Rig) {
    let first = rig.el.listen("127.0.0.1:0", recorder()).unwrap();
    let copy = rig.el.listener_socket(first).unwrap().try_clone_to_owned().unwrap();
    let peer = dial(&rig.el.listener_address(first).unwrap());
    rig.el.close_listener(first).unwrap();
    assert!(rig.el.listener_socket(first).is_err());
    rig.el.adopt_listener(copy, echo()).unwrap();
    say(&peer, b"hi");
    assert_eq!(rig.hear(&peer, 2), b"hi");
}

fn keepalive_reaches_every_kind_of_connection(mut rig: Rig) {
    let service = recorder().keepalive(MINUTE);
    let address = rig.listen(service.clone()).tcp().unwrap();
    rig.el.connect(address, service.clone()).unwrap();
    rig.el.connect("db.test:7", service.clone().resolver(move |_, _| Ok(vec![address]))).unwrap();
    rig.el.adopt(TcpStream::connect(address).unwrap(), service).unwrap();
    rig.until(|seen| seen.opened.len() == 6);
    for &conn in &rig.seen.opened {
        let socket = rig.el.socket(conn).unwrap();
        let socket = SockRef::from(&socket);
        assert!(socket.keepalive().unwrap());
        #[cfg(target_os = "linux")]
        assert_eq!(
            [socket.tcp_keepalive_time().unwrap(), socket.tcp_keepalive_interval().unwrap()],
            [MINUTE, MINUTE / 3]
        );
    }
    let (plain, _peer) = rig.tcp(recorder());
    assert!(!SockRef::from(&rig.el.socket(plain).unwrap()).keepalive().unwrap());
}

fn a_unix_socket_gets_its_mode(mut rig: Rig) {
    for mode in [0o600, 0o666] {
        let file = SocketFile::new();
        rig.el.listen(file.0.clone(), echo().unix_mode(mode)).unwrap();
        assert_eq!(file.0.metadata().unwrap().permissions().mode() & 0o7777, mode);
    }
}

fn settings_out_of_range_are_refused(mut rig: Rig) {
    for (service, name) in [
        (echo().keepalive(ms(999)), "keepalive"),
        (echo().keepalive(10 * HOUR), "keepalive"),
        (echo().unix_mode(666), "unix_mode"),
    ] {
        let error = rig.el.listen(LOCAL, service).unwrap_err();
        assert!(
            error.kind() == ErrorKind::InvalidInput && error.to_string().contains(name),
            "{error}"
        );
    }
}

fn only_a_unix_peer_has_credentials(mut rig: Rig) {
    let (conn, _peer) = rig.link(Kind::Unix, recorder());
    let peer = rig.el.peer_credentials(conn).unwrap();
    assert_eq!(
        (peer.uid(), peer.gid()),
        (nix::unistd::geteuid().as_raw(), nix::unistd::getegid().as_raw())
    );
    assert_eq!(
        peer.pid().or((!cfg!(target_os = "linux")).then(std::process::id)),
        Some(std::process::id())
    );
    let (conn, _peer) = rig.tcp(recorder());
    assert_eq!(rig.el.peer_credentials(conn).unwrap_err().kind(), ErrorKind::InvalidInput);
}

fn the_writer_queues_in_order(mut rig: Rig) {
    let (conn, peer) = rig.tcp(recorder());
    rig.el.write(conn, "<").unwrap();
    write!(rig.el.writer(conn), "{}-{:03}", "a".to_uppercase(), 7).unwrap();
    rig.el.write(conn, ">").and_then(|_| rig.el.close(conn)).unwrap();
    assert_eq!(write!(rig.el.writer(conn), "late").unwrap_err().kind(), ErrorKind::BrokenPipe);
    assert_eq!(rig.hear_all(&peer), b"<A-007>");
}

/// Only a socket that takes IPv4 clients can be bound to an IPv4-mapped address.
fn an_ipv6_listener_leaves_ipv4_alone(mut rig: Rig) {
    const MAPPED: &str = "[::ffff:127.0.0.1]:0";
    if let Err(error) = std::net::TcpListener::bind(MAPPED) {
        return test_support::skip(&rig.name, format!("no IPv6 socket takes IPv4 here: {error}"));
    }
    assert!(rig.el.listen(MAPPED, recorder()).is_err());
}
