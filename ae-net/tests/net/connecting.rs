//! Connects that Linux answers in ways of its own: a full Unix backlog, and a socket's own port.
#![cfg(target_os = "linux")]

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;

use ae_net::{Net, Reason};
use socket2::{Domain, SockAddr, Socket, Type};
use test_support::skip;

use crate::link::*;
use crate::rig::*;

suite! {
    a_full_backlog_is_tried_again, a_backlog_that_stays_full_times_out,
    a_server_that_goes_away_ends_the_tries, a_waiting_connect_can_be_aborted,
    a_shutdown_ends_a_waiting_connect, room_that_was_made_during_a_stall_is_used,
    a_socket_that_connects_to_itself_has_failed,
}

/// A Unix listener with no room in its backlog, and how many clients are in it.
fn crowded() -> (SocketFile, Socket, usize) {
    let file = SocketFile::new();
    let address = SockAddr::unix(&file.0).unwrap();
    let socket = || {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket
    };
    let server = socket();
    server.bind(&address).and_then(|()| server.listen(1)).unwrap();
    let waiting = (0..100).take_while(|_| socket().connect(&address).is_ok()).count();
    assert!(waiting < 100, "the backlog does not fill");
    (file, server, waiting)
}

fn a_full_backlog_is_tried_again(mut rig: Rig) {
    let (file, server, waiting) = crowded();
    for _ in 0..5 {
        let conn = rig.el.connect(file.0.clone(), recorder().connect_timeout(HOUR)).unwrap();
        rig.el.write(conn, pattern(100)).and_then(|_| rig.el.close_write(conn)).unwrap();
    }
    rig.run_for(ms(30));
    assert!(rig.seen.log.is_empty(), "{:?}", rig.seen.closed);
    let mut accepted = Vec::new();
    while accepted.len() < waiting + 5 {
        accepted.extend(server.accept().map(|(peer, _)| peer));
        rig.run_for(ms(1));
    }
    for peer in &accepted[waiting..] {
        peer.set_nonblocking(true).unwrap();
        rig.assert_whole(peer, 100);
    }
    assert_eq!(rig.seen.log, ["open"; 5]);
}

fn a_backlog_that_stays_full_times_out(mut rig: Rig) {
    let (file, _server, _) = crowded();
    let start = rig.el.now();
    rig.el.connect(file.0.clone(), recorder().connect_timeout(ms(100))).unwrap();
    let turns = rig.el.stats().turns();
    let reason = rig.reason();
    assert!(matches!(&reason, Reason::ConnectFailed(e) if e.kind() == ErrorKind::TimedOut));
    assert!(rig.el.now() - start >= ms(100));
    assert!(rig.el.stats().turns() - turns < 300, "the loop spins");
    assert_eq!((rig.el.io_count(), rig.el.timer_count()), (0, 0));
}

fn a_server_that_goes_away_ends_the_tries(mut rig: Rig) {
    let (file, server, _) = crowded();
    rig.el.connect(file.0.clone(), recorder().connect_timeout(HOUR)).unwrap();
    rig.settle();
    drop(server);
    let Reason::ConnectFailed(error) = rig.reason() else { panic!("it opened") };
    assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
}

fn a_waiting_connect_can_be_aborted(mut rig: Rig) {
    let (file, _server, _) = crowded();
    let conn = rig.el.connect(file.0.clone(), recorder().connect_timeout(HOUR)).unwrap();
    rig.settle();
    rig.el.abort(conn).unwrap();
    rig.el.run_until_idle(&mut rig.seen).unwrap();
    assert!(matches!(rig.seen.closed[..], [Reason::Aborted]));
    assert_eq!(rig.seen.log, ["close"]);
}

fn a_shutdown_ends_a_waiting_connect(mut rig: Rig) {
    let (file, _server, _) = crowded();
    let conn = rig.el.connect(file.0.clone(), tally().connect_timeout(HOUR)).unwrap();
    rig.settle();
    rig.el.write(conn, b"never sent").unwrap();
    rig.el.shutdown(ms(20), |_, seen| seen.log.push("done"));
    rig.el.run_until_idle(&mut rig.seen).unwrap();
    assert_eq!((&rig.seen.log[..], &rig.seen.unsent[..]), (&["close", "done"][..], &[10][..]));
    assert!(!rig.reason().is_clean());
}

fn room_that_was_made_during_a_stall_is_used(mut rig: Rig) {
    let (file, server, _) = crowded();
    rig.el.connect(file.0.clone(), recorder().connect_timeout(ms(10))).unwrap();
    server.accept().unwrap();
    std::thread::sleep(ms(20));
    rig.until(|seen| !seen.log.is_empty());
    assert_eq!(rig.seen.log, ["open"], "{:?}", rig.seen.closed);
}

/// Moves this process to a network of its own, where every connect comes from `port`.
fn network_with_one_port(port: u16) -> io::Result<()> {
    let check = |result| if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
    // SAFETY: the call takes no pointer.
    let unshare = |flags| check(unsafe { libc::unshare(flags) });
    unshare(libc::CLONE_NEWNET).or_else(|_| unshare(libc::CLONE_NEWUSER | libc::CLONE_NEWNET))?;
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: zeros are a valid `ifreq`, and it outlives the call.
    check(unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        request.ifr_name[..2].copy_from_slice(&[b'l' as _, b'o' as _]);
        request.ifr_ifru.ifru_flags = libc::IFF_UP as _;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &request)
    })?;
    std::fs::write("/proc/sys/net/ipv4/ip_local_port_range", format!("{port} {port}"))
}

fn a_socket_that_connects_to_itself_has_failed(mut rig: Rig) {
    let address = SocketAddr::from(([127, 0, 0, 1], 40_000));
    if let Err(error) = network_with_one_port(address.port()) {
        return skip(&rig.name, format!("no network namespace: {error}"));
    }
    let plain = TcpStream::connect(address).unwrap();
    assert_eq!(plain.local_addr().unwrap(), address);
    reset(plain.into());

    for stall in [ms(0), ms(20)] {
        let conn = rig.el.connect(address, recorder().connect_timeout(ms(10))).unwrap();
        rig.el.write(conn, b"PING").unwrap();
        std::thread::sleep(stall);
        rig.until(|seen| !seen.log.is_empty());
        assert_eq!(std::mem::take(&mut rig.seen.log), ["close"]);
        assert!(matches!(rig.reason(), Reason::ConnectFailed(_)));
        // The server that was down must be able to come back at once.
        rig.settle();
        TcpListener::bind(address).unwrap();
    }
}
