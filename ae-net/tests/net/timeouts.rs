//! The timeouts for connecting, idling, closing and lingering.

use std::io::{ErrorKind, Read};
use std::net::{SocketAddr, TcpStream};

use ae_net::{Net, Reason};
use socket2::{Domain, SockRef, Socket, Type};

use crate::rig::*;
use crate::variants::skip;

suite! {
    connect_times_out, idle_counts_from_the_last_byte, a_slow_reader_is_not_idle,
    a_stalled_reader_times_out, lingering_ends, close_tries_once_more_before_timing_out,
}

fn connect_times_out(mut rig: Rig) {
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    listener.bind(&SocketAddr::from(LOCAL).into()).unwrap();
    listener.listen(1).unwrap();
    let address = listener.local_addr().unwrap().as_socket().unwrap();
    let mut waiting = Vec::new();
    loop {
        match TcpStream::connect_timeout(&address, ms(30)) {
            Ok(stream) if waiting.len() < 200 => waiting.push(stream),
            Err(error) if error.kind() == ErrorKind::TimedOut => break,
            _ => return skip(&rig.name, "a full backlog does not keep clients waiting here"),
        }
    }
    let start = rig.el.now();
    rig.el.connect(address, recorder().connect_timeout(ms(30))).unwrap();
    assert!(matches!(rig.reason(), Reason::ConnectFailed(e) if e.kind() == ErrorKind::TimedOut));
    assert!(rig.el.now() - start >= ms(30));
    assert_eq!((&rig.seen.log[..], rig.el.io_count()), (&["close"][..], 0));
}

fn idle_counts_from_the_last_byte(mut rig: Rig) {
    let (_, peer) = rig.unix(recorder().idle_timeout(ms(150)));
    rig.run_for(ms(20));
    let last = rig.el.now();
    say(&peer, b"x");
    assert!(matches!(rig.reason(), Reason::IdleTimeout));
    assert!(rig.el.now() - last >= ms(150));
}

/// It reads too little for the socket to count as writable within the timeout.
fn a_slow_reader_is_not_idle(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder().idle_timeout(ms(100)));
    rig.el.write(conn, pattern(LARGE)).unwrap();
    for _ in 0..8 {
        rig.run_for(ms(30));
        assert!((&peer).read(&mut [0; 40_000]).unwrap() > 0);
    }
    assert!(rig.seen.closed.is_empty());
    assert!(matches!(rig.reason(), Reason::IdleTimeout));
}

fn a_stalled_reader_times_out(mut rig: Rig) {
    let (conn, _peer) = rig.unix(recorder().close_timeout(ms(20)));
    rig.el.write(conn, pattern(LARGE)).unwrap();
    let start = rig.el.now();
    rig.el.close(conn).unwrap();
    assert!(matches!(rig.reason(), Reason::CloseTimeout));
    assert!(rig.el.now() - start >= ms(20));
}

fn lingering_ends(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder().linger(ms(20)));
    let start = rig.el.now();
    rig.el.close(conn).unwrap();
    while rig.el.connection_count() > 0 {
        say(&peer, b"chatter");
        rig.run_for(ms(1));
    }
    assert!(matches!(rig.reason(), Reason::Closed));
    assert!(rig.el.now() - start >= ms(20));
}

/// The reader makes room for the last message, though not enough to wake the loop.
fn close_tries_once_more_before_timing_out(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder().close_timeout(ms(100)).linger(ms(1)));
    while SockRef::from(&rig.el.socket(conn).unwrap()).send(&[0; 1000]).is_ok() {}
    rig.el.write(conn, b"last").unwrap();
    rig.el.close(conn).unwrap();
    (0..3).for_each(|_| rig.step());
    (&peer).read_exact(&mut [0; 4000]).unwrap();
    assert!(matches!(rig.reason(), Reason::Closed));
    assert!(rig.hear_all(&peer).ends_with(b"last"));
}
