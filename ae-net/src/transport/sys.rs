//! The socket calls that socket2 lacks, or that differ from system to system.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use ae_core::Mask;
use ae_core::backend::above_stdio;
use socket2::{SockAddr, Socket, TcpKeepalive, Type};

use crate::limits::Limits;

/// Makes a non-blocking stream socket for the family of `address`, on a descriptor above 2.
pub(super) fn new_socket(address: &SockAddr) -> io::Result<Socket> {
    let socket = Socket::new(address.domain(), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(above_stdio(socket.into())?.into())
}

/// Gives a TCP socket a service's options.
pub(super) fn set_options(socket: &Socket, limits: &Limits) -> io::Result<()> {
    socket.set_tcp_nodelay(limits.nodelay)?;
    let Some(idle) = limits.keepalive else { return Ok(()) };
    let (first, _interval) = probe_times(idle, std::env::consts::OS);
    let probes = TcpKeepalive::new().with_time(first);
    #[cfg(not(any(target_os = "openbsd", target_os = "solaris")))]
    let probes = probes.with_interval(_interval).with_retries(3);
    // The probes of a full window are otherwise up to two minutes apart. Linux has this option since
    // 6.15, and takes from 1 to 120 seconds.
    #[cfg(target_os = "linux")]
    {
        const TCP_RTO_MAX_MS: libc::c_int = 44;
        let longest = (idle.as_millis() / 3).clamp(1000, 120_000) as libc::c_int;
        // SAFETY: the call reads one `int` from `longest`. Neither nix nor socket2 has the option.
        unsafe {
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::IPPROTO_TCP,
                TCP_RTO_MAX_MS,
                (&raw const longest).cast(),
                4,
            )
        };
    }
    socket.set_tcp_keepalive(&probes)
}

/// Returns the values of `TCP_KEEPIDLE` and `TCP_KEEPINTVL` on the system `os`. Linux, macOS and
/// FreeBSD take every `idle` that a service can have, and OpenBSD has neither option.
fn probe_times(idle: Duration, os: &str) -> (Duration, Duration) {
    let interval = (idle / 3).max(Duration::from_secs(1));
    match os {
        // `tcp_opt_set` refuses an interval above the longest retransmission timeout, and in Solaris
        // and older illumos an idle time below 10 s.
        "illumos" | "solaris" => {
            (idle.max(Duration::from_secs(10)), interval.min(Duration::from_secs(60)))
        }
        // `tcp_ctloutput` stores the numbers as ticks of half a second.
        "netbsd" => (2 * idle, 2 * interval),
        _ => (idle, interval),
    }
}

/// Clears a non-zero `SO_LINGER`, with which a close would block the loop even on a non-blocking
/// socket.
pub(super) fn clear_linger(socket: &Socket) -> io::Result<()> {
    if socket.linger()?.is_some_and(|time| !time.is_zero()) {
        _ = socket.set_linger(None);
    }
    Ok(())
}

/// Checks that the program's `socket` is a connected stream, and gives it a service's options.
/// Returns it, and whether it is a Unix socket.
pub(super) fn adopt(socket: OwnedFd, limits: &Limits) -> io::Result<(Socket, bool)> {
    let socket = Socket::from(socket);
    if !socket.r#type().is_ok_and(|kind| kind == Type::STREAM) {
        let message = "only a stream socket can be adopted";
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    let is_unix = socket.local_addr().is_ok_and(|address| address.as_socket().is_none());
    if !has_stream(&socket, is_unix) {
        let message = "only a connected socket can be adopted";
        return Err(io::Error::new(io::ErrorKind::NotConnected, message));
    }
    socket.set_nonblocking(true)?;
    // Ignore failures: macOS and illumos refuse options after a shutdown, and a Unix socket has no
    // `TCP_NODELAY`.
    #[cfg(target_vendor = "apple")]
    let _ = socket.set_nosigpipe(true);
    _ = set_options(&socket, limits);
    clear_linger(&socket)?;
    Ok((socket, is_unix))
}

/// Whether `listen` has been called on a socket. macOS does not report that, so there any socket
/// without a peer counts as listening.
pub(super) fn is_listening(socket: &Socket) -> bool {
    use nix::sys::socket::{getsockopt, sockopt};
    getsockopt(socket, sockopt::AcceptConn).unwrap_or_else(|_| socket.peer_addr().is_err())
}

/// Whether a Unix socket's file has outlived its socket.
pub(super) fn is_abandoned(address: &SockAddr) -> io::Result<bool> {
    // Probe with a datagram socket. A live server makes that fail with a wrong-type error, and sees
    // nothing. A stream socket would also be refused by a server that has yet to listen, and on the
    // BSDs by a full backlog.
    let probe = Socket::new(address.domain(), Type::DGRAM, None)?;
    Ok(probe.connect(address).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused))
}

/// Whether `getpeername` failed because of a shutdown, which leaves open whether there is a peer.
/// illumos fails in this way once the socket cannot send, and macOS once it can neither send nor
/// receive.
pub(super) fn means_shut_down(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::EINVAL)
}

/// Whether a socket is connected, or was connected and can still be read.
fn has_stream(socket: &Socket, is_unix: bool) -> bool {
    let Err(no_peer) = socket.peer_addr() else { return true };
    let peek = libc::MSG_PEEK | libc::MSG_DONTWAIT;
    match socket.recv_with_flags(&mut [MaybeUninit::uninit()], peek) {
        // The end of the stream proves that a Unix socket has had a peer. A TCP socket also reads
        // the end after a refused connect.
        Ok(0) => is_unix || means_shut_down(&no_peer) && has_closed(socket) == Some(false),
        Ok(_) => true,
        Err(error) => error.kind() == io::ErrorKind::WouldBlock && means_shut_down(&no_peer),
    }
}

/// Whether TCP has reached its closed state. Only macOS has to be asked, because its `getpeername`
/// does not show that state, and a reset that follows the end of both directions leaves no error
/// there.
#[cfg(target_vendor = "apple")]
pub(super) fn has_closed(socket: &Socket) -> Option<bool> {
    const TCPS_CLOSED: u8 = 0;
    let (fd, mut state) = (socket.as_raw_fd(), TCPS_CLOSED);
    // SAFETY: the call is given a length of one byte, and `state` is one byte. The first byte of
    // the result is the TCP state, and nothing is written if the connection is gone. nix has no
    // `TCP_CONNECTION_INFO`.
    unsafe {
        let place = (&raw mut state).cast();
        libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_CONNECTION_INFO, place, &mut 1);
    }
    Some(state == TCPS_CLOSED)
}

#[cfg(not(target_vendor = "apple"))]
pub(super) fn has_closed(_: &Socket) -> Option<bool> {
    None
}

/// Asks the kernel, and not the loop, whether a socket is ready in one direction.
pub(super) fn is_ready(socket: &Socket, direction: Mask) -> bool {
    ae_core::wait(socket, direction, Some(Duration::ZERO))
        .is_ok_and(|ready| ready.contains(direction))
}

/// Returns how many bytes have arrived and not been read.
pub(super) fn receive_queue(socket: &Socket) -> usize {
    let mut size: libc::c_int = 0;
    // SAFETY: the call writes one `int` to `size`, or nothing if it fails. nix has no `FIONREAD`.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::FIONREAD, &raw mut size) };
    size.max(0) as usize
}

/// Returns for how long TCP has been repeating packets to a peer that answers none of them.
///
/// `TCP_USER_TIMEOUT` would end such a connection by itself, but also one whose peer is alive and
/// merely has no room. That peer answers each probe of its window, so `tcpi_probes` stays below two.
#[cfg(target_os = "linux")]
pub(super) fn unanswered_for(socket: &Socket) -> Duration {
    // SAFETY: `tcp_info` consists of integers, and the call writes no more than `len` bytes to it. nix
    // has no `TCP_INFO`.
    let info = unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let (place, mut len) = ((&raw mut info).cast(), size_of_val(&info) as libc::socklen_t);
        libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, place, &mut len);
        info
    };
    let is_repeating = info.tcpi_retransmits > 0 || info.tcpi_probes > 1;
    let silence = info.tcpi_last_ack_recv.min(info.tcpi_last_data_recv);
    Duration::from_millis(if is_repeating { silence.into() } else { 0 })
}

#[cfg(not(target_os = "linux"))]
pub(super) fn unanswered_for(_: &Socket) -> Duration {
    Duration::ZERO
}

/// Returns the size of the kernel's send queue, or zero on a system that does not report it.
///
/// For TCP the size is the bytes that the peer has not acknowledged. For a Unix socket on Linux it
/// is the memory that the peer's unread bytes take, which only shows whether the peer is reading.
pub(super) fn send_queue(socket: &Socket) -> usize {
    let (fd, mut size) = (socket.as_raw_fd(), 0 as libc::c_int);
    // SAFETY: each call writes one `int` to `size`, or nothing if it fails. nix has none of these
    // requests, and its macros would make unsafe functions of them.
    #[allow(unused_unsafe, reason = "some systems have none of these calls")]
    unsafe {
        #[cfg(any(target_os = "linux", target_os = "android"))]
        libc::ioctl(fd, libc::TIOCOUTQ, &raw mut size);
        #[cfg(any(target_os = "freebsd", target_os = "netbsd"))]
        libc::ioctl(fd, libc::FIONWRITE, &raw mut size);
        #[cfg(target_vendor = "apple")]
        libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_NWRITE, (&raw mut size).cast(), &mut 4);
    }
    let _ = (fd, &mut size);
    size.max(0) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn probe_times_are_in_each_systems_range_and_unit() {
        for (os, idle, expected) in [
            ("linux", 1, [1, 1]),
            ("linux", 32_767, [32_767, 10_922]),
            ("illumos", 1, [10, 1]),
            ("illumos", 183, [183, 60]),
            ("netbsd", 300, [600, 200]),
        ] {
            let (first, interval) = probe_times(Duration::from_secs(idle), os);
            assert_eq!([first.as_secs(), interval.as_secs()], expected, "{idle} s on {os}");
        }
    }
}
