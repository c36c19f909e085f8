//! Interest as changes of filters, and what the kernel's answers to them mean.

use std::os::fd::RawFd;

use ae_core::Mask;

use super::kind::Kind;
use super::sys::{EV_DELETE, EV_ENABLE, EV_RECEIPT, EVFILT_READ, EVFILT_WRITE, Kevent};

/// Filters that the loop wants and the kernel does not have. There are seldom any.
#[derive(Default)]
pub(super) struct Missing {
    /// Those of files that are ready for good, such as a pipe whose other end is gone.
    pub(super) broken: Vec<(RawFd, i32)>,
    /// Batched ones that failed, with the error. Each poll tries them again.
    pub(super) refused: Vec<(RawFd, i32, i32)>,
    /// Those that have to be added one at a time, with a look at what kind of file it is.
    pub(super) lost: Vec<(RawFd, i32)>,
    /// Those of files that kqueue cannot watch. The `Fallback` waits for them.
    pub(super) unwatchable: Vec<(RawFd, i32)>,
}

impl Missing {
    pub(super) fn forget(&mut self, fd: RawFd, directions: Mask) {
        let keep = |other, filter| other != fd || !directions.contains(direction(filter));
        self.broken.retain(|&(other, filter)| keep(other, filter));
        self.lost.retain(|&(other, filter)| keep(other, filter));
        self.unwatchable.retain(|&(other, filter)| keep(other, filter));
        self.refused.retain(|&(other, filter, _)| keep(other, filter));
    }

    /// Whether changes to this descriptor have to be made one at a time. In a batch, the kernel would
    /// accept a filter on a file that it misreports.
    pub(super) fn is_special(&self, fd: RawFd) -> bool {
        self.unwatchable.iter().chain(&self.lost).any(|&(other, _)| other == fd)
    }

    /// Takes in the kernel's answer to a batched change.
    #[cold]
    pub(super) fn note(&mut self, entry: &Kevent) {
        let (fd, filter, errno) = (entry.fd(), entry.filter(), entry.data() as i32);
        self.forget(fd, direction(filter));
        if errno == 0 || entry.udata() == EV_DELETE as usize {
            return;
        }
        if errno == libc::ENOENT && entry.udata() == EV_ENABLE as usize || has_no_filter(entry) {
            self.lost.push((fd, filter));
        } else if is_broken_pipe(entry) {
            self.broken.push((fd, filter));
        } else if errno != libc::EBADF {
            // A descriptor that was closed without being deleted must not stop the others.
            self.refused.push((fd, filter, errno));
        }
    }
}

/// The action goes in `udata` too, because an error entry may have lost its flags.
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

/// Whether this is how some system says that a driver has no such filter.
pub(super) fn has_no_filter(entry: &Kevent) -> bool {
    use libc::{EINVAL, ENODEV, ENXIO, EOPNOTSUPP, EPERM};
    matches!(entry.data() as i32, EINVAL | ENODEV | ENXIO | EOPNOTSUPP | EPERM)
}

pub(super) fn is_broken_pipe(entry: &Kevent) -> bool {
    match entry.data() as i32 {
        libc::EPIPE => true,
        // NetBSD's word for it.
        libc::EBADF => {
            entry.filter() == EVFILT_WRITE && Kind::of(entry.fd()).is_ok_and(|k| k == Kind::Pipe)
        }
        _ => false,
    }
}
