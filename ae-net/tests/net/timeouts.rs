//! The timeouts for connecting, idling, closing and lingering.

use std::io::{ErrorKind, Read};
use std::mem::discriminant;
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use ae_core::Time;
use ae_net::{Net, Reason};
use socket2::{Domain, SockRef, Socket, Type};
use test_support::skip;

use crate::rig::*;

suite! {
    connect_times_out, idle_counts_from_the_last_byte, a_slow_reader_is_not_idle,
    a_stalled_reader_times_out, lingering_ends, close_tries_once_more_before_timing_out,
}

/// For a test that has to act before a timeout, which a loaded machine may not let it. `attempt`
/// returns `false` if its own clock shows that it was too late, and then gets a longer timeout.
pub(crate) fn in_time(rig: &mut Rig, attempt: impl Fn(&mut Rig, Duration) -> bool) {
    let made_it = [ms(100), ms(500), ms(2500), ms(12_500)].into_iter().any(|timeout| {
        rig.seen = Seen::default();
        attempt(rig, timeout)
    });
    assert!(made_it, "every attempt was held up");
}

/// Whether the connection has closed, which it must not do before `timeout` has passed `since`.
#[track_caller]
pub(crate) fn timed_out(rig: &mut Rig, since: Time, timeout: Duration, why: Reason) -> bool {
    if rig.el.connection_count() > 0 {
        return false;
    }
    let (elapsed, reason) = (rig.el.now() - since, rig.reason());
    assert_eq!(discriminant(&reason), discriminant(&why), "{reason}");
    assert!(elapsed >= timeout, "{reason}, after only {elapsed:?}");
    true
}

fn connect_times_out(mut rig: Rig) {
    let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    listener.bind(&SocketAddr::from(LOCAL).into()).unwrap();
    listener.listen(1).unwrap();
    let address = listener.local_addr().unwrap().as_socket().unwrap();
    let (mut waiting, mut timeouts) = (Vec::new(), 0);
    // One timeout may only mean that this process was held up.
    while timeouts < 3 {
        match TcpStream::connect_timeout(&address, ms(30)) {
            Ok(stream) if waiting.len() < 200 => waiting.push(stream),
            Err(error) if error.kind() == ErrorKind::TimedOut => timeouts += 1,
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
    in_time(&mut rig, |rig, timeout| {
        let opened = rig.el.now();
        let (_, peer) = rig.unix(recorder().idle_timeout(timeout));
        rig.run_for(ms(20));
        if timed_out(rig, opened, timeout, Reason::IdleTimeout) {
            return false;
        }
        let last = rig.el.now();
        say(&peer, b"x");
        assert!(matches!(rig.reason(), Reason::IdleTimeout));
        assert!(rig.el.now() - last >= timeout);
        true
    });
}

/// It reads too little for the socket to count as writable within the timeout.
fn a_slow_reader_is_not_idle(mut rig: Rig) {
    in_time(&mut rig, |rig, timeout| {
        let mut last = rig.el.now();
        let (conn, peer) = rig.unix(recorder().idle_timeout(timeout));
        if rig.el.write(conn, pattern(LARGE)).is_err() {
            assert!(timed_out(rig, last, timeout, Reason::IdleTimeout));
            return false;
        }
        for _ in 0..8 {
            rig.run_for(timeout * 3 / 10);
            if timed_out(rig, last, timeout, Reason::IdleTimeout) {
                return false;
            }
            last = rig.el.now();
            assert!((&peer).read(&mut [0; 40_000]).unwrap() > 0);
        }
        assert!(matches!(rig.reason(), Reason::IdleTimeout));
        true
    });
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
    in_time(&mut rig, |rig, timeout| {
        let (conn, peer) = rig.unix(recorder().close_timeout(timeout).linger(ms(1)));
        while SockRef::from(&rig.el.socket(conn).unwrap()).send(&[0; 1000]).is_ok() {}
        rig.el.write(conn, b"last").unwrap();
        let closed = rig.el.now();
        rig.el.close(conn).unwrap();
        (0..3).for_each(|_| rig.step());
        if timed_out(rig, closed, timeout, Reason::CloseTimeout) {
            return false;
        }
        (&peer).read_exact(&mut [0; 4000]).unwrap();
        assert!(matches!(rig.reason(), Reason::Closed));
        assert!(rig.hear_all(&peer).ends_with(b"last"));
        true
    });
}
