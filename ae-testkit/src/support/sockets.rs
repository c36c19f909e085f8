//! Sockets in known states. All are non-blocking.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::AsFd;
use std::time::Duration;

use ae_core::Mask;
use socket2::{Domain, Socket, Type};

pub(crate) fn unix_pair() -> (Socket, Socket) {
    non_blocking(Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap())
}

pub(crate) fn tcp_pair() -> (Socket, Socket) {
    let listener = listener();
    let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    await_ready(&listener, Mask::READABLE);
    non_blocking((listener.accept().unwrap().0.into(), peer.into()))
}

/// Returns a Unix socket pair and a TCP socket pair.
pub(crate) fn pairs() -> [(Socket, Socket); 2] {
    [unix_pair(), tcp_pair()]
}

fn non_blocking(pair: (Socket, Socket)) -> (Socket, Socket) {
    pair.0.set_nonblocking(true).unwrap();
    pair.1.set_nonblocking(true).unwrap();
    pair
}

pub(crate) fn listener() -> TcpListener {
    // All of 127/8 is loopback on Linux, so each check derives its own address from its pid.
    // Another process then cannot take a port that the check has just closed.
    let own = Ipv4Addr::from_bits(0x7f80_0000 | std::process::id());
    let address = if cfg!(target_os = "linux") { own } else { Ipv4Addr::LOCALHOST };
    let listener = TcpListener::bind((address, 0)).unwrap();
    listener.set_nonblocking(true).unwrap();
    listener
}

/// Sends one byte.
#[track_caller]
pub(crate) fn send(mut socket: &Socket) {
    socket.write_all(b"x").unwrap();
}

/// Writes until there is no room.
pub(crate) fn fill(mut sink: impl Write) {
    let error = std::iter::repeat_with(|| sink.write(&[0; 16384])).find_map(Result::err);
    assert_eq!(error.unwrap().kind(), io::ErrorKind::WouldBlock);
}

/// Reads and discards all available input.
pub(crate) fn drain(mut socket: &Socket) {
    while socket.read(&mut [0; 16384]).is_ok_and(|count| count > 0) {}
}

/// Waits, without an event loop, until `io` is ready for `mask`. Even loopback TCP may deliver data
/// after the write has returned.
#[track_caller]
pub(crate) fn await_ready(io: impl AsFd, mask: Mask) {
    assert_eq!(
        ae_core::wait(io, mask, Some(super::scaled(Duration::from_secs(10)))).unwrap(),
        mask
    );
}

pub(crate) fn is_ready(io: impl AsFd, mask: Mask) -> bool {
    !ae_core::wait(io, mask, Some(Duration::ZERO)).unwrap().is_empty()
}
