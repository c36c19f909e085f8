//! Translating interest into changes of filters, and interpreting the kernel's answers to them.

use std::os::fd::RawFd;

use ae_core::Mask;

use super::sys::{EV_DELETE, EV_ENABLE, EV_RECEIPT, EVFILT_READ, EVFILT_WRITE, Kevent};

/// Filters that the loop wants and the kernel does not have. There are seldom any.
#[derive(Default)]
pub(super) struct MissingFilters {
    /// The filters of files that are permanently ready, such as a pipe whose other end is closed.
    pub(super) always_ready: Vec<(RawFd, i32)>,
    /// The filters that the kernel refused, each with its `errno`. Every poll tries them again.
    pub(super) refused: Vec<(RawFd, i32, i32)>,
    /// The filters that have to be added one at a time, after checking the file's `Kind`.
    pub(super) to_add: Vec<(RawFd, i32)>,
    /// The filters of files that kqueue cannot watch. The `Fallback` waits for these files.
    pub(super) unwatchable: Vec<(RawFd, i32)>,
    /// The watched files that kqueue misreports in some direction, which may not be wanted yet.
    pub(super) misreported: Vec<RawFd>,
}

impl MissingFilters {
    pub(super) fn forget(&mut self, fd: RawFd, directions: Mask) {
        let keep = |other, filter| other != fd || !directions.contains(direction(filter));
        self.always_ready.retain(|&(other, filter)| keep(other, filter));
        self.to_add.retain(|&(other, filter)| keep(other, filter));
        self.unwatchable.retain(|&(other, filter)| keep(other, filter));
        self.refused.retain(|&(other, filter, _)| keep(other, filter));
    }

    /// Whether changes to this descriptor have to be made one at a time. A batch skips the check of
    /// the file's `Kind`, and the kernel would accept a filter on a file that it misreports.
    pub(super) fn cannot_batch(&self, fd: RawFd) -> bool {
        self.misreported.contains(&fd)
            || self.unwatchable.iter().chain(&self.to_add).any(|&(other, _)| other == fd)
    }

    /// Records the kernel's answer to a batched change.
    #[cold]
    pub(super) fn record_result(&mut self, entry: &Kevent) {
        let (fd, filter, errno) = (entry.fd(), entry.filter(), entry.data() as i32);
        self.forget(fd, direction(filter));
        if errno == 0 || entry.udata() == EV_DELETE as usize {
            return;
        }
        if errno == libc::ENOENT && entry.udata() == EV_ENABLE as usize || has_no_filter(entry) {
            self.to_add.push((fd, filter));
        } else if is_broken_pipe(entry) {
            self.always_ready.push((fd, filter));
        } else if errno != libc::EBADF {
            // `EBADF` is left out, because a descriptor that was closed without being deleted must
            // not make polls fail for the other descriptors.
            self.refused.push((fd, filter, errno));
        }
    }
}

/// Builds a change. The action is stored in `udata` too, because the kernel may overwrite the flags
/// of an error entry.
pub(super) fn change(fd: RawFd, filter: i32, flags: u32) -> Kevent {
    Kevent::new(fd, filter, flags, (flags & !EV_RECEIPT) as usize)
}

pub(super) fn filters(mask: Mask) -> impl Iterator<Item = i32> {
    [EVFILT_READ, EVFILT_WRITE].into_iter().filter(move |&filter| mask.contains(direction(filter)))
}

#[inline]
pub(super) fn direction(filter: i32) -> Mask {
    if filter == EVFILT_READ { Mask::READABLE } else { Mask::WRITABLE }
}

/// Whether the entry's error is one by which some system says that a driver has no such filter.
pub(super) fn has_no_filter(entry: &Kevent) -> bool {
    use libc::{EINVAL, ENODEV, ENXIO, EOPNOTSUPP, EPERM};
    matches!(entry.data() as i32, EINVAL | ENODEV | ENXIO | EOPNOTSUPP | EPERM)
}

pub(super) fn is_broken_pipe(entry: &Kevent) -> bool {
    entry.data() as i32 == libc::EPIPE
}
