//! The optional second trait: completion I/O.

use std::io;
use std::os::fd::RawFd;

/// Reading and writing stream sockets without a system call for each message.
///
/// A backend that has attached a socket must go on offering this from
/// [`ApiState::completions`](crate::ApiState::completions).
///
/// An attached socket still looks like a non-blocking one. The backend receives ahead while the
/// socket is watched for reading, and `read` hands that out. `write` takes a copy, which the next
/// poll sends. So the backend owns every buffer that the kernel sees, and readiness keeps its
/// meaning: readable while `read` has a result, and writable once everything written has reached
/// the socket and there is room for more.
pub trait Completions {
    /// Takes over the reads and writes of a connected, non-blocking stream socket that is not being
    /// watched. Returns `false` if it cannot, and the caller uses plain system calls.
    ///
    /// # Safety
    ///
    /// `fd` must stay open until [`detach`](Self::detach) or the backend's drop.
    unsafe fn attach(&mut self, fd: RawFd) -> bool;

    /// Gives up a socket that is no longer watched, after which the kernel holds nothing of it.
    /// What was received and not read is dropped, and so is what the socket has no room for.
    ///
    /// A backend that is itself dropped with such output should give the socket an `SO_LINGER` of
    /// zero, so that the peer sees a reset and does not take a cut stream for a whole one.
    fn detach(&mut self, fd: RawFd) -> io::Result<()>;

    /// As a non-blocking read.
    fn read(&mut self, fd: RawFd, buffer: &mut [u8]) -> io::Result<usize>;

    /// As a non-blocking write. It never raises `SIGPIPE`, and a later call may get its error.
    fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize>;

    /// Fails with [`io::ErrorKind::WouldBlock`] until everything written has reached the socket.
    fn flush(&mut self, fd: RawFd) -> io::Result<()>;

    /// Whether the caller may now make one read of its own on the socket, such as a `splice`. That
    /// is so if the backend holds none of its input, and is not receiving any.
    ///
    /// The default never allows it. A plain write is in order whenever [`flush`](Self::flush) succeeds.
    fn allow_plain_read(&mut self, fd: RawFd) -> bool {
        let _ = fd;
        false
    }

    /// How many of the bytes that `write` took have not reached the socket, including those that a
    /// failure keeps from it. The default of zero suits a backend that cannot tell.
    fn unsent(&self, fd: RawFd) -> usize {
        let _ = fd;
        0
    }
}
