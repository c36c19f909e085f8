//! Setting `O_NONBLOCK`, which every watched descriptor needs.

use std::os::fd::{AsFd, AsRawFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};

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
    let fd = io.as_fd();
    let changed = fcntl(fd, FcntlArg::F_GETFL).and_then(|old| {
        let mut flags = OFlag::from_bits_retain(old);
        flags.set(OFlag::O_NONBLOCK, nonblocking);
        fcntl(fd, FcntlArg::F_SETFL(flags))
    });
    changed.map(drop).map_err(|e| Error::system("set the flags of", Some(fd.as_raw_fd()), e.into()))
}
