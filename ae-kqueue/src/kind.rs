//! What kind of file a descriptor is, as far as kqueue cares.

use std::io;
use std::os::fd::{BorrowedFd, RawFd};

use ae_core::Mask;
use nix::errno::Errno;
use nix::sys::stat::stat;
use nix::unistd::isatty;

use super::sys;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// The file never blocks. kqueue would report nothing at the end of the file, and may refuse a
    /// write filter.
    AlwaysReady,
    /// kqueue would accept filters on the file, but they would report the wrong readiness in these
    /// directions.
    Misreported(Mask),
    /// A character device, whose driver may have no filters.
    Device,
    Other,
}

impl Kind {
    /// The directions in which kqueue must not be asked about the file.
    pub(super) fn misreported(self) -> Mask {
        if let Kind::Misreported(directions) = self { directions } else { Mask::NONE }
    }

    pub(super) fn of(fd: RawFd) -> io::Result<Kind> {
        // SAFETY: the loop passes no negative descriptor, and on a closed one the calls below
        // merely fail.
        let fd = unsafe { BorrowedFd::borrow_raw(fd) };
        let file = match sys::fstat(fd) {
            Ok(file) => file,
            Err(Errno::EBADF) => return Err(Errno::EBADF.into()),
            // `fstat` fails on some special descriptors that kqueue can still watch.
            Err(_) => return Ok(Kind::Other),
        };
        let is_null = || stat(c"/dev/null").is_ok_and(|null| null.st_rdev == file.st_rdev);
        Ok(match file.st_mode & libc::S_IFMT {
            libc::S_IFREG | libc::S_IFDIR | libc::S_IFBLK => Kind::AlwaysReady,
            // On macOS the filters of a named FIFO only count bytes. They never report the end of
            // file, and they report room that is too small for a write. An anonymous pipe has an
            // `st_dev` of zero there, which tells the two apart.
            libc::S_IFIFO if sys::is_macos() && file.st_dev != 0 => Kind::Misreported(Mask::BOTH),
            // NetBSD and OpenBSD do not wake the writer of a full pipe when the reader closes, and
            // NetBSD 9 calls a full named FIFO writable.
            libc::S_IFIFO if sys::is_netbsd() || sys::is_openbsd() => {
                Kind::Misreported(Mask::WRITABLE)
            }
            libc::S_IFCHR if is_null() => Kind::AlwaysReady,
            // NetBSD accepts a filter even if the driver has none, and then reports the device as
            // always ready. The filters of its terminals miss a hang-up.
            libc::S_IFCHR if sys::is_netbsd() => Kind::Misreported(Mask::BOTH),
            // On OpenBSD the writer of a pseudo-terminal's master misses a hang-up.
            libc::S_IFCHR if sys::is_openbsd() && isatty(fd) == Ok(true) => {
                Kind::Misreported(Mask::WRITABLE)
            }
            libc::S_IFCHR => Kind::Device,
            _ => Kind::Other,
        })
    }
}
