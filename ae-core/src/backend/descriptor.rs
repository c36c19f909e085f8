//! Keeping the loop's own descriptors clear of the standard streams.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

/// Moves a descriptor that was just opened to a number above 2, if it is not there already. The new
/// one is close-on-exec.
///
/// A process that was started with a standard stream closed hands out that number first. A daemon
/// then points 0, 1 and 2 at `/dev/null`, which would close the descriptor under its owner.
///
/// # Errors
///
/// If the process has no descriptor left.
pub fn above_stdio(fd: OwnedFd) -> io::Result<OwnedFd> {
    // The standard library duplicates to 3 or above, for this very reason.
    if fd.as_raw_fd() > 2 { Ok(fd) } else { fd.try_clone() }
}
