//! Waiting on one descriptor, without a loop.

#[cfg(any(target_vendor = "apple", all(test, target_os = "linux")))]
mod fifo;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::backend::timeout_millis;
use crate::error::Cause;
use crate::{Error, Mask, Result, Time};

/// Blocks until `io` is ready in one of the `interest` directions, and returns those that are.
///
/// An error or a hang-up counts for all of `interest`. The result is empty only once `timeout`,
/// rounded up to a millisecond, has passed: a signal does not end the wait. On macOS, end of file
/// on a named FIFO counts as readiness only until a read has returned it, because the system then
/// clears that state.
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
    let fd = io.as_fd();
    let interest = interest & Mask::BOTH;
    if interest.is_empty() {
        return Err(Error::new(Cause::NoDirection(fd.as_raw_fd())));
    }
    #[cfg(target_vendor = "apple")]
    let wait_once = if fifo::is_named(fd) { fifo::select_once } else { poll_once };
    #[cfg(not(target_vendor = "apple"))]
    let wait_once = poll_once;

    let deadline = timeout.map(|timeout| Time::now() + timeout);
    loop {
        let left = deadline.map(|deadline| deadline - Time::now());
        let ready = match wait_once(fd, interest, timeout_millis(left)) {
            Ok(ready) => ready,
            // Some systems say EAGAIN when they are short of memory for a moment.
            Err(e) if matches!(e.raw_os_error(), Some(libc::EINTR | libc::EAGAIN)) => Mask::NONE,
            Err(error) => return Err(Error::system("wait for", Some(fd.as_raw_fd()), error)),
        };
        if !ready.is_empty() || deadline.is_some_and(|deadline| deadline <= Time::now()) {
            return Ok(ready & interest);
        }
    }
}

/// Waits for up to `millis`, or without limit if that is -1.
fn poll_once(fd: BorrowedFd<'_>, interest: Mask, millis: i32) -> io::Result<Mask> {
    let mut events = PollFlags::empty();
    events.set(PollFlags::POLLIN, interest.is_readable());
    events.set(PollFlags::POLLOUT, interest.is_writable());
    // On OpenBSD only an entry without events is woken when the reader of a full pipe closes.
    let mut entries = [PollFd::new(fd, events), PollFd::new(fd, PollFlags::empty())];
    let entries = &mut entries[..if cfg!(target_os = "openbsd") { 2 } else { 1 }];
    poll(entries, PollTimeout::try_from(millis).unwrap_or(PollTimeout::NONE))?;
    // `revents` is `None` if a flag is unknown to nix. No such flag was requested, so treat it as
    // an error condition.
    let events: PollFlags =
        entries.iter().map(|entry| entry.revents().unwrap_or(PollFlags::POLLERR)).collect();
    if events.contains(PollFlags::POLLNVAL) {
        return Err(io::Error::new(io::ErrorKind::Unsupported, "poll refuses such a file"));
    }
    let mut ready = Mask::NONE;
    ready.set(Mask::READABLE, !(events - PollFlags::POLLOUT).is_empty());
    ready.set(Mask::WRITABLE, !(events - PollFlags::POLLIN).is_empty());
    Ok(ready)
}
