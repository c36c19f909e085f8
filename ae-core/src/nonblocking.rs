//! The flag that every watched descriptor needs.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use crate::{Error, Result};

/// Sets or clears `O_NONBLOCK`, for pipes, terminals and other objects that have no method for it.
///
/// The flag is shared with every duplicate of the descriptor, in any process. So if you set it on
/// standard input, clear it before you exit.
///
/// ```
/// use std::io::{ErrorKind, Read};
///
/// let (mut reader, _writer) = std::io::pipe()?;
/// ae_core::set_nonblocking(&reader, true)?;
/// assert_eq!(reader.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
///
/// If the system refuses.
pub fn set_nonblocking(io: impl AsFd, nonblocking: bool) -> Result<()> {
    let fd = io.as_fd().as_raw_fd();
    // SAFETY: F_GETFL takes no argument and changes nothing.
    let old = unsafe { libc::fcntl(fd, libc::F_GETFL) };
    let new = if nonblocking { old | libc::O_NONBLOCK } else { old & !libc::O_NONBLOCK };
    // SAFETY: F_SETFL takes an integer, and `io` keeps the descriptor open.
    if old < 0 || unsafe { libc::fcntl(fd, libc::F_SETFL, new) } < 0 {
        return Err(Error::system("set the flags of", Some(fd), io::Error::last_os_error()));
    }
    Ok(())
}
