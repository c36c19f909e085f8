//! What kind of file a descriptor is, as far as kqueue cares.

use std::io;
use std::os::fd::{BorrowedFd, RawFd};

use nix::errno::Errno;
use nix::sys::stat::stat;
use nix::unistd::isatty;

use super::sys;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// It never blocks. kqueue would be silent at the end of a file, and may refuse writing.
    AlwaysReady,
    /// kqueue would accept filters on it, and they would not tell the truth.
    Misreported,
    /// Its driver may have no filters.
    Device,
    Pipe,
    Other,
}

impl Kind {
    pub(super) fn of(fd: RawFd) -> io::Result<Kind> {
        // SAFETY: the loop gives no negative number, and these calls only fail on a closed one.
        let fd = unsafe { BorrowedFd::borrow_raw(fd) };
        let file = match sys::fstat(fd) {
            Ok(file) => file,
            Err(Errno::EBADF) => return Err(Errno::EBADF.into()),
            // Some special descriptors have no status, and can be watched all the same.
            Err(_) => return Ok(Kind::Other),
        };
        let is_null = || stat(c"/dev/null").is_ok_and(|null| null.st_rdev == file.st_rdev);
        Ok(match file.st_mode & libc::S_IFMT {
            libc::S_IFREG | libc::S_IFDIR | libc::S_IFBLK => Kind::AlwaysReady,
            // The filters of a named FIFO only count bytes on macOS. They never report the end, and
            // they report room that is too small for a write. A pipe is on no device there.
            libc::S_IFIFO if sys::is_macos() && file.st_dev != 0 => Kind::Misreported,
            libc::S_IFIFO => Kind::Pipe,
            libc::S_IFCHR if is_null() => Kind::AlwaysReady,
            // NetBSD does not refuse a driver without filters, but calls its device always ready.
            libc::S_IFCHR if sys::is_netbsd() && isatty(fd) != Ok(true) => Kind::Misreported,
            libc::S_IFCHR => Kind::Device,
            _ => Kind::Other,
        })
    }
}
