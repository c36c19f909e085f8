//! Small system calls, and poll's bits.

use std::io;
use std::os::fd::RawFd;

use ae_core::Mask;
use libc::c_int;

pub(crate) fn check<T: Default + PartialOrd>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Whether `fd` is a listening socket. This is also how a closed descriptor is refused at once.
pub(crate) fn is_listener(fd: RawFd) -> io::Result<bool> {
    match socket_option(fd, libc::SO_ACCEPTCONN) {
        Err(error) if error.raw_os_error() == Some(libc::ENOTSOCK) => Ok(false),
        listening => Ok(listening? != 0),
    }
}

pub(crate) fn socket_option(fd: RawFd, option: c_int) -> io::Result<c_int> {
    let mut value: c_int = 0;
    let (place, mut len) = ((&raw mut value).cast(), size_of::<c_int>() as libc::socklen_t);
    // SAFETY: `place` has room for `len` bytes.
    check(unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, option, place, &mut len) })?;
    Ok(value)
}

pub(crate) fn reset_on_close(fd: RawFd) {
    let linger = libc::linger { l_onoff: 1, l_linger: 0 };
    let (place, len) = ((&raw const linger).cast(), size_of_val(&linger) as libc::socklen_t);
    // SAFETY: `place` is valid for `len` bytes.
    unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_LINGER, place, len) };
}

/// The bits that ask epoll, or a poll request, for `mask`.
#[inline]
pub(crate) fn poll_bits(mask: Mask) -> u32 {
    let readable = if mask.is_readable() { libc::EPOLLIN } else { 0 };
    let writable = if mask.is_writable() { libc::EPOLLOUT } else { 0 };
    (readable | writable) as u32
}

/// The directions that such bits wake.
#[inline]
pub(crate) fn readiness(bits: u32) -> Mask {
    const FAILED: c_int = libc::EPOLLERR | libc::EPOLLHUP | libc::POLLNVAL as c_int;
    let mut ready = Mask::NONE;
    ready.set(Mask::READABLE, bits as c_int & (libc::EPOLLIN | libc::EPOLLRDHUP | FAILED) != 0);
    ready.set(Mask::WRITABLE, bits as c_int & (libc::EPOLLOUT | FAILED) != 0);
    ready
}
