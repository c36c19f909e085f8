//! Completion-based I/O, which a backend may offer in addition to readiness.

use std::io;
use std::os::fd::RawFd;

/// Reading and writing stream sockets without a system call for each message.
///
/// A backend that has attached a socket must keep returning this interface from
/// [`ApiState::completions`](crate::ApiState::completions).
///
/// An attached socket still behaves like a non-blocking socket. The backend receives ahead while
/// the socket is watched for reading, and `read` returns that buffered input. `write` copies the
/// data, and the next poll sends the copy. So the backend owns every buffer that the kernel sees,
/// and readiness keeps its meaning: the socket is readable while `read` has a result, and writable
/// once everything written has reached the socket and there is room for more.
pub trait Completions {
    /// Takes over the reads and writes of a connected, non-blocking stream socket that is not being
    /// watched. Returns `false` if the backend cannot, in which case the caller uses plain system
    /// calls. It must decline pipes, files and datagram sockets.
    ///
    /// # Safety
    ///
    /// `fd` must stay open until [`detach`](Self::detach) or the backend's drop.
    unsafe fn attach(&mut self, fd: RawFd) -> bool;

    /// Releases a socket that is no longer watched. On return the kernel holds no reference to the
    /// socket for this backend. Unread input is discarded, and so is output that does not fit in
    /// the socket's send buffer.
    ///
    /// A backend that is dropped while it holds such output should set the socket's `SO_LINGER` to
    /// zero, so that the peer sees a reset and does not mistake a truncated stream for a complete
    /// one. In a forked child it leaves the sockets alone.
    fn detach(&mut self, fd: RawFd) -> io::Result<()>;

    /// Reads from an attached socket, with the results of a non-blocking `read`. All input comes before
    /// the end or the error, also after a failed send.
    fn read(&mut self, fd: RawFd, buffer: &mut [u8]) -> io::Result<usize>;

    /// Writes to an attached socket, with the results of a non-blocking `write`. This never raises
    /// `SIGPIPE`. The next poll sends the bytes whether or not the socket is watched. If sending fails,
    /// a later call may return the error.
    fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize>;

    /// Fails with [`io::ErrorKind::WouldBlock`] until everything written has reached the socket, and with
    /// the error if it never will. After a success the caller may shut the socket down.
    fn flush(&mut self, fd: RawFd) -> io::Result<()>;

    /// Whether the caller may now make one direct read on the socket, such as a `splice`. That is
    /// allowed if the backend holds none of the socket's input and has no receive in progress.
    ///
    /// The default returns `false`, so `ae-net` copies what it would splice.
    /// A direct write needs no such check: it cannot overtake
    /// earlier output once [`flush`](Self::flush) has succeeded.
    fn allow_plain_read(&mut self, fd: RawFd) -> bool {
        let _ = fd;
        false
    }

    /// How many bytes the backend has received ahead, which `read` has yet to return. The default of
    /// zero suits a backend that cannot tell.
    fn unread(&self, fd: RawFd) -> usize {
        let _ = fd;
        0
    }

    /// Gives back the bytes that `write` accepted and that have not reached the socket, which will then
    /// not be sent. It is called only while the socket is not watched. The default fails with
    /// [`io::ErrorKind::Unsupported`].
    ///
    /// A backend that has this method must count [`unread`](Self::unread) exactly, because a socket
    /// that passes to another owner takes both its input and its output along.
    fn take_unsent(&mut self, fd: RawFd) -> io::Result<Vec<u8>> {
        let _ = fd;
        Err(io::ErrorKind::Unsupported.into())
    }

    /// How many of the bytes that `write` accepted have not reached the socket, including bytes
    /// that never will because a send failed. The default of zero suits a backend that cannot tell.
    fn unsent(&self, fd: RawFd) -> usize {
        let _ = fd;
        0
    }
}
