//! Small wrappers of system calls, and conversions between `Mask` and the event bits of `poll`.

use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::sync::atomic::{AtomicU64, Ordering};

use ae_core::Mask;
use libc::c_int;
use nix::errno::Errno;
use nix::sys::socket::{SockType, getsockopt, setsockopt, sockopt};

/// Whether `fd` is a listening socket. `add_event` also relies on this call to refuse a closed
/// descriptor at once.
pub(crate) fn is_listener(fd: RawFd) -> io::Result<bool> {
    let mut value: c_int = 0;
    let (value_ptr, mut len) = ((&raw mut value).cast(), size_of::<c_int>() as libc::socklen_t);
    // Call libc directly, because nix takes only descriptors that are known to be open.
    // SAFETY: `value_ptr` has room for `len` bytes.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_ACCEPTCONN, value_ptr, &mut len) };
    match Errno::result(result) {
        Ok(_) => Ok(value != 0),
        Err(Errno::ENOTSOCK) => Ok(false),
        Err(errno) => Err(errno.into()),
    }
}

pub(crate) fn is_stream_socket(fd: BorrowedFd<'_>) -> bool {
    getsockopt(&fd, sockopt::SockType) == Ok(SockType::Stream)
}

pub(crate) fn reset_on_close(socket: BorrowedFd<'_>) {
    _ = setsockopt(&socket, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 0 });
}

/// Identifies the calling thread by a number that no other thread of the process has had. This is
/// cheaper than `gettid`.
pub(crate) fn thread_serial() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    thread_local!(static SERIAL: u64 = NEXT.fetch_add(1, Ordering::Relaxed));
    SERIAL.with(|serial| *serial)
}

/// The bits that ask epoll, or a poll request, for `mask`.
#[inline]
pub(crate) fn poll_bits(mask: Mask) -> u32 {
    let readable = if mask.is_readable() { libc::EPOLLIN } else { 0 };
    let writable = if mask.is_writable() { libc::EPOLLOUT } else { 0 };
    (readable | writable) as u32
}

/// The directions to report for the event bits that epoll or a poll request returned.
#[inline]
pub(crate) fn readiness(bits: u32) -> Mask {
    const FAILED: c_int = libc::EPOLLERR | libc::EPOLLHUP | libc::POLLNVAL as c_int;
    let mut ready = Mask::NONE;
    ready.set(Mask::READABLE, bits as c_int & (libc::EPOLLIN | libc::EPOLLRDHUP | FAILED) != 0);
    ready.set(Mask::WRITABLE, bits as c_int & (libc::EPOLLOUT | FAILED) != 0);
    ready
}
