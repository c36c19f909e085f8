//! The epoll backend: [`ApiState`] in terms of `epoll_ctl` and `epoll_wait`.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;
use std::{fmt, io, ptr};

use ae_core::backend::{Fired, Watch, above_stdio, timeout_millis};
use ae_core::{ApiState, Mask, Time};
use nix::errno::Errno;
use nix::sys::epoll::{self, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

/// Maps the low five bits of an epoll event to the ready directions. `EPOLLIN` alone means readable
/// and `EPOLLOUT` alone means writable. Any other bit is an error or a hang-up, and counts for both
/// directions.
const READY_BY_EVENT_BITS: [Mask; 32] = {
    let mut table = [Mask::NONE; 32];
    let mut bits = 0;
    while bits < 32 {
        let readable =
            if bits & !EpollFlags::EPOLLOUT.bits() != 0 { Mask::READABLE } else { Mask::NONE };
        let writable =
            if bits & !EpollFlags::EPOLLIN.bits() != 0 { Mask::WRITABLE } else { Mask::NONE };
        table[bits as usize] = readable.union(writable);
        bits += 1;
    }
    table
};

/// Linux's default timer slack. A wait may end this long after its timeout, and nearly always does.
const TIMER_SLACK: Duration = Duration::from_micros(50);

/// The epoll backend. A turn in which no interest changed is one system call.
pub struct Epoll {
    set: epoll::Epoll,
    /// The buffer for `epoll_wait`. It has room for every watched descriptor, so that one poll
    /// reports all that are ready.
    events: Vec<EpollEvent>,
    watched_count: usize,
    has_pwait2: bool,
}

impl Epoll {
    /// Makes a backend that never tries `epoll_pwait2`, as on Linux before 5.11. Timeouts are
    /// rounded up to a millisecond. Use this in sandboxes that kill the process on an unknown
    /// system call.
    ///
    /// # Errors
    ///
    /// If the system is out of descriptors or memory.
    pub fn without_pwait2() -> io::Result<Epoll> {
        Ok(Epoll { has_pwait2: false, ..Epoll::create()? })
    }

    /// Like [`wait`](Self::wait), but a short timeout is aimed early by the slack, so that it ends on
    /// time. In the rare case that it ends sooner, a second wait takes the rest.
    #[inline]
    fn wait_punctually(&mut self, timeout: Option<Duration>) -> nix::Result<usize> {
        let is_short = |timeout: &Duration| TIMER_SLACK < *timeout && timeout.as_millis() == 0;
        let Some(timeout) = timeout.filter(is_short) else { return self.wait(timeout) };
        let deadline = Time::now() + timeout;
        let count = self.wait(Some(timeout - TIMER_SLACK))?;
        match (count == 0).then(|| deadline - Time::now()).filter(|rest| !rest.is_zero()) {
            None => Ok(count),
            rest => self.wait(rest),
        }
    }

    /// Waits for events, stores them at the start of `self.events`, and returns their number.
    fn wait(&mut self, timeout: Option<Duration>) -> nix::Result<usize> {
        if self.has_pwait2
            && let Some(timeout) = timeout.filter(|timeout| !timeout.is_zero())
        {
            let fd = self.set.0.as_raw_fd();
            let (max_events, events) = (self.events.len(), self.events.as_mut_ptr());
            // The kernel's own timespec has two 64-bit fields on every target.
            let spec: [i64; 2] = [timeout.as_secs() as i64, timeout.subsec_nanos().into()];
            let no_mask = ptr::null::<libc::sigset_t>();
            // There is no `epoll_pwait2` in nix.
            // SAFETY: `events` points to `max_events` entries with the layout of the kernel's
            // `epoll_event`, and `spec` outlives the call.
            let count = unsafe {
                libc::syscall(
                    libc::SYS_epoll_pwait2,
                    fd,
                    events,
                    max_events,
                    &spec,
                    no_mask,
                    0_usize,
                )
            };
            match Errno::result(count) {
                // Old kernels lack `epoll_pwait2`, and the seccomp filters of containers refuse
                // calls that they do not know. Use `epoll_wait` from now on.
                Err(Errno::ENOSYS | Errno::EPERM) => self.has_pwait2 = false,
                result => return result.map(|count| count as usize),
            }
        }
        let millis = EpollTimeout::try_from(timeout_millis(timeout));
        self.set.wait(&mut self.events, millis.unwrap_or(EpollTimeout::NONE))
    }
}

impl ApiState for Epoll {
    fn create() -> io::Result<Epoll> {
        let set = epoll::Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let set = epoll::Epoll(above_stdio(set.0)?);
        Ok(Epoll { set, events: vec![EpollEvent::empty(); 16], watched_count: 0, has_pwait2: true })
    }

    fn name(&self) -> &'static str {
        "epoll"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        let mut flags = EpollFlags::empty();
        flags.set(EpollFlags::EPOLLIN, new.is_readable());
        flags.set(EpollFlags::EPOLLOUT, new.is_writable());
        let mut event = EpollEvent::new(flags, fd as u64);
        // SAFETY: the caller keeps `fd` open, and only its number is passed to the kernel.
        let fd = unsafe { BorrowedFd::borrow_raw(fd) };
        let changed =
            if old.is_empty() { self.set.add(fd, event) } else { self.set.modify(fd, &mut event) };
        match changed {
            Ok(()) => {}
            // epoll refuses regular files and /dev/null, because they never block.
            Err(Errno::EPERM) if old.is_empty() => return Ok(Watch::AlwaysReady),
            // The kernel's set can disagree with `old` if a raw descriptor was closed while it was
            // watched and its number was reused. Retry with the other operation.
            Err(Errno::ENOENT) => self.set.add(fd, event)?,
            Err(Errno::EEXIST) => self.set.modify(fd, &mut event)?,
            Err(errno) => return Err(errno.into()),
        }
        self.watched_count += usize::from(old.is_empty());
        if self.events.len() < self.watched_count {
            self.events.push(EpollEvent::empty());
        }
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        let set = self.set.0.as_raw_fd();
        // The `delete` of nix takes only a descriptor that is known to be open.
        // SAFETY: `EPOLL_CTL_DEL` accepts a null event, and the kernel validates both descriptors.
        let deleted = unsafe { libc::epoll_ctl(set, libc::EPOLL_CTL_DEL, fd, ptr::null_mut()) };
        match Errno::result(deleted) {
            // These errors mean that `fd` was closed already. Its number may belong to another file
            // now.
            Ok(_) | Err(Errno::EBADF | Errno::ENOENT | Errno::EPERM) => {}
            Err(errno) => return Err(errno.into()),
        }
        self.watched_count = self.watched_count.saturating_sub(1);
        Ok(())
    }

    #[inline]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let count = self.wait_punctually(timeout)?;
        let ready = |event: &EpollEvent| {
            READY_BY_EVENT_BITS[event.events().bits() as usize % READY_BY_EVENT_BITS.len()]
        };
        fired.extend(self.events[..count].iter().map(|e| (e.data() as RawFd, ready(e))));
        Ok(())
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        Ok(self.set.0.as_fd())
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let mut fresh = Epoll { has_pwait2: self.has_pwait2, ..Epoll::create()? };
        for &(fd, mask) in watched {
            // SAFETY: the caller keeps each descriptor in `watched` open, as `add_event` requires.
            unsafe { fresh.add_event(fd, Mask::NONE, mask)? };
        }
        *self = fresh;
        Ok(())
    }
}

impl fmt::Debug for Epoll {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Epoll")
            .field("fd", &self.set.0)
            .field("has_pwait2", &self.has_pwait2)
            .finish_non_exhaustive()
    }
}
