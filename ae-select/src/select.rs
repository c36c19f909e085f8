//! The select backend: [`ApiState`] in terms of `pselect`.

use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;
use std::{fmt, io};

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask};
use nix::errno::Errno;
use nix::sys::select::{FD_SETSIZE, FdSet, pselect};
use nix::sys::time::TimeSpec;

#[cfg(target_os = "linux")]
use crate::{ppoll::Ppoll, timerfd::DeadlineTimer};

/// Wraps `fd`, which must not be negative, in the type that nix's `FdSet` and `PollFd` take.
pub(crate) fn borrow_fd(fd: RawFd) -> BorrowedFd<'static> {
    // SAFETY: the descriptor's number is only passed to `pselect` or `ppoll`, which report a closed
    // descriptor and do nothing else with it.
    unsafe { BorrowedFd::borrow_raw(fd) }
}

/// An `fd_set` for each direction. Every descriptor must be below `FD_SETSIZE`, or nix panics.
#[derive(Clone, Copy, Default)]
struct Sets {
    read: FdSet<'static>,
    write: FdSet<'static>,
}

impl Sets {
    /// The subset of `directions` whose sets contain `fd`.
    fn get(&self, fd: RawFd, directions: Mask) -> Mask {
        let mut mask = Mask::NONE;
        mask.set(Mask::READABLE, directions.is_readable() && self.read.contains(borrow_fd(fd)));
        mask.set(Mask::WRITABLE, directions.is_writable() && self.write.contains(borrow_fd(fd)));
        mask
    }

    fn set(&mut self, fd: RawFd, mask: Mask) {
        for (set, wanted) in
            [(&mut self.read, mask.is_readable()), (&mut self.write, mask.is_writable())]
        {
            if wanted { set.insert(borrow_fd(fd)) } else { set.remove(borrow_fd(fd)) }
        }
    }

    /// Waits, and leaves in the sets the members below `end` that are ready.
    fn wait(&mut self, end: RawFd, timeout: Option<Duration>) -> nix::Result<()> {
        let timeout = timeout.map(TimeSpec::from_duration);
        pselect(end, &mut self.read, &mut self.write, None, timeout.as_ref(), None).map(drop)
    }
}

/// The `select` backend. The kernel keeps no state for the watched descriptors between polls.
pub struct Select {
    sets: Sets,
    /// The interest in `sets`, indexed by descriptor, up to the highest descriptor that is watched.
    interest: Vec<Mask>,
    /// How many descriptors are watched for writing.
    writers: usize,
    #[cfg(target_os = "linux")]
    timerfd: Option<DeadlineTimer>,
    #[cfg(target_os = "linux")]
    ppoll: Ppoll,
}

/// The watched descriptors, highest first. The loop promises no order, and select cannot tell which
/// descriptor became ready first. Redis's tests need this order: they send on a new connection and
/// then on an old one.
fn highest_first(interest: &[Mask]) -> impl Iterator<Item = (RawFd, Mask)> {
    let all = interest.iter().enumerate().rev();
    all.filter(|(_, mask)| !mask.is_empty()).map(|(fd, &mask)| (fd as RawFd, mask))
}

impl Select {
    fn set_interest(&mut self, fd: RawFd, mask: Mask) {
        let index = fd as usize;
        if index >= self.interest.len() {
            self.interest.resize(index + 1, Mask::NONE);
        }
        self.writers += usize::from(mask.is_writable());
        self.writers -= usize::from(self.interest[index].is_writable());
        self.interest[index] = mask;
        self.sets.set(fd, mask);
        while self.interest.pop_if(|last| last.is_empty()).is_some() {}
    }

    /// Waits, and reports the ready descriptors. The wait also ends when `timerfd` is readable.
    fn select(
        &self,
        timerfd: Option<RawFd>,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> io::Result<()> {
        let (mut ready, mut end) = (self.sets, self.interest.len() as RawFd);
        if let Some(timerfd) = timerfd {
            ready.read.insert(borrow_fd(timerfd));
            end = end.max(timerfd + 1);
        }
        match ready.wait(end, timeout) {
            Err(Errno::EBADF) => ready = self.select_skipping_closed()?,
            result => result?,
        }
        let all = highest_first(&self.interest).map(|(fd, mask)| (fd, ready.get(fd, mask)));
        fired.extend(all.filter(|(_, ready)| !ready.is_empty()));
        Ok(())
    }

    /// Recovers from `EBADF`, with which one closed descriptor fails the whole `select`. Reports
    /// each closed descriptor as ready, so that its handler gets the error, and polls the open
    /// descriptors without waiting.
    fn select_skipping_closed(&self) -> io::Result<Sets> {
        let watched = highest_first(&self.interest).map(|(fd, _)| fd);
        let closed: Vec<RawFd> = watched.filter(|&fd| check_open(fd).is_err()).collect();
        let mut ready = self.sets;
        closed.iter().for_each(|&fd| ready.set(fd, Mask::NONE));
        ready.wait(self.interest.len() as RawFd, Some(Duration::ZERO))?;
        closed.iter().for_each(|&fd| ready.set(fd, Mask::BOTH));
        Ok(ready)
    }
}

impl ApiState for Select {
    fn create() -> io::Result<Select> {
        Ok(Select {
            sets: Sets::default(),
            interest: Vec::new(),
            writers: 0,
            #[cfg(target_os = "linux")]
            timerfd: DeadlineTimer::new(),
            #[cfg(target_os = "linux")]
            ppoll: Ppoll::default(),
        })
    }

    fn name(&self) -> &'static str {
        "select"
    }

    fn capacity(&self) -> usize {
        FD_SETSIZE
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        if fd as usize >= FD_SETSIZE {
            return Err(Errno::ERANGE.into());
        }
        if old.is_empty() {
            check_open(fd)?;
        }
        self.set_interest(fd, new);
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        if (fd as usize) < self.interest.len() {
            self.set_interest(fd, Mask::NONE);
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.select(None, timeout, fired)
    }

    #[cfg(target_os = "linux")]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let timerfd = timeout.and_then(|timeout| self.timerfd.as_mut()?.arm(timeout));
        let watched = highest_first(&self.interest);
        if self.writers == 0 || !self.ppoll.wait(watched, timerfd, timeout, fired)? {
            self.select(timerfd, timeout, fired)?;
        }
        if let Some(timerfd) = self.timerfd.as_mut().filter(|_| fired.is_empty()) {
            timerfd.invalidate();
        }
        Ok(())
    }

    #[cfg(target_os = "linux")]
    unsafe fn after_fork(&mut self, _watched: &[(RawFd, Mask)]) -> io::Result<()> {
        // Close the inherited timerfd first, which frees a number below `FD_SETSIZE` for the new
        // one.
        self.timerfd = None;
        self.timerfd = DeadlineTimer::new();
        Ok(())
    }
}

impl fmt::Debug for Select {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Select").field("end", &self.interest.len()).finish_non_exhaustive()
    }
}

fn check_open(fd: RawFd) -> nix::Result<()> {
    // The `fcntl` of nix takes only a descriptor that is known to be open.
    // SAFETY: F_GETFD takes no argument and changes nothing.
    Errno::result(unsafe { libc::fcntl(fd, libc::F_GETFD) }).map(drop)
}
