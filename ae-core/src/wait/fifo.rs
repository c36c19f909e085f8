//! Waiting on a named FIFO on macOS. Linux builds this module only to test it.
//!
//! On macOS `poll` is built on kqueue, whose filters for a FIFO only count bytes and room
//! (`filt_vnode_common` in xnu), and so miss a hang-up. `select` asks the sockets behind the FIFO
//! (`fifo_select`), which also know that the other end has closed.

use std::ffi::{c_int, c_ulong};
use std::os::fd::{AsRawFd, BorrowedFd};
use std::{io, ptr};

use nix::errno::Errno;
use nix::sys::time::{TimeVal, TimeValLike};

use crate::Mask;

// The `select` of nix and of libc stops at `FD_SETSIZE`. This variant takes a set of any length.
unsafe extern "C" {
    #[cfg_attr(target_vendor = "apple", link_name = "select$DARWIN_EXTSN")]
    fn select(
        end: c_int,
        read: *mut c_ulong,
        write: *mut c_ulong,
        except: *mut c_ulong,
        timeout: *mut libc::timeval,
    ) -> c_int;
}

/// Whether `fd` is a named FIFO. An anonymous pipe has the same file type, but its `st_dev` is zero
/// (`pipe_stat` in xnu).
#[cfg(target_vendor = "apple")]
pub(super) fn is_named(fd: BorrowedFd<'_>) -> bool {
    let status = nix::sys::stat::fstat(fd);
    status.is_ok_and(|file| file.st_mode & libc::S_IFMT == libc::S_IFIFO && file.st_dev != 0)
}

/// Waits for up to `millis`, or without limit if that is -1.
pub(super) fn select_once(fd: BorrowedFd<'_>, interest: Mask, millis: i32) -> io::Result<Mask> {
    const BITS: usize = c_ulong::BITS as usize;
    // An `fd_set` on macOS has 32-bit words. macOS is little-endian, so 64-bit words put each bit
    // in the same place.
    let fd = fd.as_raw_fd();
    let (word, bit): (usize, c_ulong) = (fd as usize / BITS, 1 << (fd as usize % BITS));
    let [mut read, mut write] = [Mask::READABLE, Mask::WRITABLE].map(|direction| {
        let mut set = vec![0; word + 1];
        set[word] = if interest.contains(direction) { bit } else { 0 };
        set
    });
    let mut limit = (millis >= 0).then(|| TimeVal::milliseconds(millis.into()));
    let limit = limit.as_mut().map_or(ptr::null_mut(), |limit| ptr::from_mut(limit.as_mut()));
    // SAFETY: the read and write sets have a bit for every descriptor up to `fd`. The exception set
    // and the timeout may be null.
    Errno::result(unsafe {
        select(fd + 1, read.as_mut_ptr(), write.as_mut_ptr(), ptr::null_mut(), limit)
    })?;
    let mut ready = Mask::NONE;
    ready.set(Mask::READABLE, read[word] & bit != 0);
    ready.set(Mask::WRITABLE, write[word] & bit != 0);
    Ok(ready)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::{AsFd, FromRawFd, OwnedFd};
    use std::time::{Duration, Instant};

    use nix::fcntl::{FcntlArg, fcntl};

    use super::*;

    #[test]
    fn data_the_end_and_the_timeout_are_seen_in_every_word_of_the_set() {
        for lowest in [3, 63, 64, 100, 200] {
            let (reader, mut writer) = io::pipe().unwrap();
            let copy = fcntl(&reader, FcntlArg::F_DUPFD_CLOEXEC(lowest)).unwrap();
            // SAFETY: nothing else owns the new descriptor.
            let copy = unsafe { OwnedFd::from_raw_fd(copy) };
            let readable = |millis| select_once(copy.as_fd(), Mask::READABLE, millis).unwrap();
            let start = Instant::now();
            assert_eq!(readable(2), Mask::NONE);
            assert!(start.elapsed() >= Duration::from_millis(2));
            assert_eq!(select_once(writer.as_fd(), Mask::WRITABLE, 0).unwrap(), Mask::WRITABLE);
            if lowest % 2 == 1 {
                writer.write_all(b"x").unwrap();
            } else {
                drop(writer);
            }
            assert_eq!(readable(-1), Mask::READABLE);
        }
    }
}
