//! Keeping the loop's own descriptors clear of the standard streams.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

/// Moves a newly opened descriptor to a number above 2, unless its number is above 2 already. The
/// duplicate is close-on-exec.
///
/// If a process was started with a standard stream closed, the next descriptor that it opens gets
/// that stream's number. A daemon later redirects 0, 1 and 2 to `/dev/null`, which would close the
/// descriptor while its owner still uses it.
///
/// # Errors
///
/// If the process has no descriptor left.
pub fn above_stdio(fd: OwnedFd) -> io::Result<OwnedFd> {
    // `try_clone` duplicates to 3 or above, because std also avoids the standard streams.
    if fd.as_raw_fd() > 2 { Ok(fd) } else { fd.try_clone() }
}
