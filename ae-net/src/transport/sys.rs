//! The socket calls that socket2 lacks.

use std::os::fd::AsRawFd;

use socket2::Socket;

/// The size of the kernel's send queue, or zero where the system does not tell.
///
/// For TCP these are the bytes that the peer has not acknowledged. For a Unix socket on Linux it is
/// the memory that the peer's unread bytes take, which only says whether the peer is reading.
pub(super) fn send_queue(socket: &Socket) -> usize {
    let (fd, mut size) = (socket.as_raw_fd(), 0 as libc::c_int);
    // SAFETY: each call writes one `int`, and leaves it alone if it fails.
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
