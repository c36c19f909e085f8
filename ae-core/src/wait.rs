//! Waiting on one descriptor, without a loop.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Duration;

use crate::backend::timeout_millis;
use crate::error::Cause;
use crate::{Error, Mask, Result, Time};

/// Blocks until `io` is ready in one of the `interest` directions, and returns those that are.
///
/// An error or a hang-up counts for all of `interest`. The result is empty only once `timeout`,
/// rounded up to a millisecond, has passed: a signal does not end the wait.
///
/// ```
/// use ae_core::{Mask, wait};
/// use std::{os::unix::net::UnixStream, time::Duration};
///
/// let (socket, _peer) = UnixStream::pair()?;
/// assert_eq!(wait(&socket, Mask::BOTH, None)?, Mask::WRITABLE);
/// assert_eq!(wait(&socket, Mask::READABLE, Some(Duration::from_millis(1)))?, Mask::NONE);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
///
/// If `interest` has no direction, or the system refuses, as macOS does for devices.
#[doc(alias = "aeWait")]
pub fn wait(io: impl AsFd, interest: Mask, timeout: Option<Duration>) -> Result<Mask> {
    let fd = io.as_fd().as_raw_fd();
    let interest = interest & Mask::BOTH;
    if interest.is_empty() {
        return Err(Error::new(Cause::NoDirection(fd)));
    }
    let events = if interest.is_readable() { libc::POLLIN } else { 0 }
        | if interest.is_writable() { libc::POLLOUT } else { 0 };
    let deadline = timeout.map(|timeout| Time::now() + timeout);
    loop {
        let mut entry = libc::pollfd { fd, events, revents: 0 };
        let left = deadline.map(|deadline| deadline - Time::now());
        // SAFETY: `entry` is one valid pollfd.
        if unsafe { libc::poll(&mut entry, 1, timeout_millis(left)) } < 0 {
            let error = io::Error::last_os_error();
            // Some systems say EAGAIN when they are short of memory for a moment.
            if !matches!(error.raw_os_error(), Some(libc::EINTR | libc::EAGAIN)) {
                return Err(Error::system("wait for", Some(fd), error));
            }
        }
        if entry.revents & libc::POLLNVAL != 0 {
            let refusal = io::Error::new(io::ErrorKind::Unsupported, "poll refuses such a file");
            return Err(Error::system("wait for", Some(fd), refusal));
        }
        let mut ready = Mask::NONE;
        ready.set(Mask::READABLE, entry.revents & !libc::POLLOUT != 0);
        ready.set(Mask::WRITABLE, entry.revents & !libc::POLLIN != 0);
        if !ready.is_empty() || deadline.is_some_and(|deadline| deadline <= Time::now()) {
            return Ok(ready & interest);
        }
    }
}
