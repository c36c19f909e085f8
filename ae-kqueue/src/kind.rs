//! What kind of file a descriptor is, as far as kqueue cares.

use std::os::fd::RawFd;
use std::{io, mem};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// It never blocks. kqueue would be silent at the end of a file, and may refuse writing.
    AlwaysReady,
    Terminal,
    Device,
    Pipe,
    Other,
}

impl Kind {
    pub(super) fn of(fd: RawFd) -> io::Result<Kind> {
        // SAFETY: a `stat` is integers, so zeroes are valid.
        let (mut file, mut null): (libc::stat, libc::stat) = unsafe { mem::zeroed() };
        // SAFETY: `file` is a valid place for the result.
        if unsafe { libc::fstat(fd, &mut file) } < 0 {
            let error = io::Error::last_os_error();
            // Some special descriptors have no status, and can be watched all the same.
            let closed = error.raw_os_error() == Some(libc::EBADF);
            return if closed { Err(error) } else { Ok(Kind::Other) };
        }
        Ok(match file.st_mode & libc::S_IFMT {
            libc::S_IFREG | libc::S_IFDIR | libc::S_IFBLK => Kind::AlwaysReady,
            libc::S_IFIFO => Kind::Pipe,
            // SAFETY: the call takes no pointer.
            libc::S_IFCHR if unsafe { libc::isatty(fd) } == 1 => Kind::Terminal,
            libc::S_IFCHR => {
                // SAFETY: the path ends in a zero, and `null` is a valid place for the result.
                let found = unsafe { libc::stat(c"/dev/null".as_ptr(), &mut null) } == 0;
                if found && null.st_rdev == file.st_rdev { Kind::AlwaysReady } else { Kind::Device }
            }
            _ => Kind::Other,
        })
    }
}
