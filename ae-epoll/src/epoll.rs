//! The system calls.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;
use std::{fmt, io, ptr};

use ae_core::backend::{Fired, Watch, timeout_millis};
use ae_core::{ApiState, Mask};
use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, c_int, epoll_event};

/// The directions that each combination of epoll's low bits wakes. Every bit but the other
/// direction's is this direction, an error or a hang-up.
const READY: [Mask; 32] = {
    let mut table = [Mask::NONE; 32];
    let mut bits = 0;
    while bits < 32 {
        let readable = if bits & !libc::EPOLLOUT != 0 { Mask::READABLE } else { Mask::NONE };
        let writable = if bits & !libc::EPOLLIN != 0 { Mask::WRITABLE } else { Mask::NONE };
        table[bits as usize] = readable.union(writable);
        bits += 1;
    }
    table
};

/// The epoll backend. A turn in which no interest changed is one system call.
pub struct Epoll {
    fd: OwnedFd,
    /// Has room for every watched descriptor, so that one poll reports all that are ready.
    events: Vec<epoll_event>,
    watched: usize,
    has_pwait2: bool,
}

impl Epoll {
    /// Makes a backend that never tries `epoll_pwait2`, as on Linux before 5.11. Timeouts are
    /// rounded up to a millisecond. This is for sandboxes that kill on an unknown system call.
    ///
    /// # Errors
    ///
    /// If the system is out of descriptors or memory.
    pub fn without_pwait2() -> io::Result<Epoll> {
        Ok(Epoll { has_pwait2: false, ..Epoll::create()? })
    }

    fn control(&self, op: c_int, fd: RawFd, mask: Mask) -> io::Result<()> {
        let events = if mask.is_readable() { libc::EPOLLIN } else { 0 }
            | if mask.is_writable() { libc::EPOLLOUT } else { 0 };
        let mut event = epoll_event { events: events as u32, u64: fd as u64 };
        // SAFETY: `event` is valid for the call, and the kernel checks the descriptors.
        check(unsafe { libc::epoll_ctl(self.fd.as_raw_fd(), op, fd, &mut event) }).map(drop)
    }

    /// Fills the start of the spare capacity of `events`, and returns how many it filled.
    fn wait(&mut self, timeout: Option<Duration>) -> io::Result<c_int> {
        let (fd, events) = (self.fd.as_raw_fd(), self.events.as_mut_ptr());
        let room = self.events.capacity().min(c_int::MAX as usize / size_of::<epoll_event>());
        if self.has_pwait2
            && let Some(timeout) = timeout.filter(|timeout| !timeout.is_zero())
        {
            // The kernel's own timespec has two 64-bit fields on every target.
            let spec: [i64; 2] = [timeout.as_secs() as i64, timeout.subsec_nanos().into()];
            let no_mask = ptr::null::<libc::sigset_t>();
            // SAFETY: `events` has room for `room` entries, and `spec` outlives the call.
            let count = unsafe {
                libc::syscall(libc::SYS_epoll_pwait2, fd, events, room, &spec, no_mask, 0_usize)
            };
            match check(count as c_int) {
                // Old kernels lack the call, and container filters refuse what they do not know.
                Err(e) if matches!(e.raw_os_error(), Some(libc::ENOSYS | libc::EPERM)) => {
                    self.has_pwait2 = false;
                }
                result => return result,
            }
        }
        // SAFETY: `events` has room for `room` entries.
        check(unsafe { libc::epoll_wait(fd, events, room as c_int, timeout_millis(timeout)) })
    }
}

impl ApiState for Epoll {
    fn create() -> io::Result<Epoll> {
        // SAFETY: the call takes no pointer, and its result is a descriptor that nothing else owns.
        let fd = unsafe { OwnedFd::from_raw_fd(check(libc::epoll_create1(libc::EPOLL_CLOEXEC))?) };
        Ok(Epoll { fd, events: Vec::with_capacity(16), watched: 0, has_pwait2: true })
    }

    fn name(&self) -> &'static str {
        "epoll"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        let op = if old.is_empty() { EPOLL_CTL_ADD } else { EPOLL_CTL_MOD };
        if let Err(error) = self.control(op, fd, new) {
            match error.raw_os_error() {
                // Regular files and /dev/null never block, so epoll will not have them.
                Some(libc::EPERM) if old.is_empty() => return Ok(Watch::AlwaysReady),
                // A raw descriptor was closed without being deleted, and its number used again.
                Some(libc::ENOENT) => self.control(EPOLL_CTL_ADD, fd, new)?,
                Some(libc::EEXIST) => self.control(EPOLL_CTL_MOD, fd, new)?,
                _ => return Err(error),
            }
        }
        self.watched += usize::from(old.is_empty());
        self.events.reserve(self.watched);
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        if let Err(error) = self.control(EPOLL_CTL_DEL, fd, Mask::NONE)
            // These mean that it was closed already, and that the number may be another file's.
            && !matches!(error.raw_os_error(), Some(libc::EBADF | libc::ENOENT | libc::EPERM))
        {
            return Err(error);
        }
        self.watched = self.watched.saturating_sub(1);
        Ok(())
    }

    #[inline]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let count = self.wait(timeout)? as usize;
        // SAFETY: the kernel has just written `count` entries, within the capacity.
        let events = unsafe { std::slice::from_raw_parts(self.events.as_ptr(), count) };
        fired.extend(
            events.iter().map(|e| (e.u64 as RawFd, READY[e.events as usize % READY.len()])),
        );
        Ok(())
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        Ok(self.fd.as_fd())
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let mut fresh = Epoll { has_pwait2: self.has_pwait2, ..Epoll::create()? };
        for &(fd, mask) in watched {
            // SAFETY: the caller's promise is passed on.
            unsafe { fresh.add_event(fd, Mask::NONE, mask)? };
        }
        *self = fresh;
        Ok(())
    }
}

impl fmt::Debug for Epoll {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Epoll")
            .field("fd", &self.fd)
            .field("has_pwait2", &self.has_pwait2)
            .finish_non_exhaustive()
    }
}

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
