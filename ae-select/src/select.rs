//! The system calls.

use std::os::fd::RawFd;
use std::time::Duration;
use std::{fmt, io, mem, ptr};

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask};

/// A set of descriptors for each direction. Every access is checked against `FD_SETSIZE`, because
/// the C macros would write past the end.
#[derive(Clone, Copy)]
struct Sets([libc::fd_set; 2]);

impl Sets {
    const DIRECTIONS: [Mask; 2] = [Mask::READABLE, Mask::WRITABLE];

    fn fits(fd: RawFd) -> bool {
        (fd as usize) < libc::FD_SETSIZE
    }

    fn get(&self, fd: RawFd) -> Mask {
        let members = self.0.iter().zip(Sets::DIRECTIONS);
        // SAFETY: `fd` is within the set.
        let has = |set: &libc::fd_set| Sets::fits(fd) && unsafe { libc::FD_ISSET(fd, set) };
        members.filter_map(|(set, direction)| has(set).then_some(direction)).collect()
    }

    fn set(&mut self, fd: RawFd, mask: Mask) {
        for (set, direction) in self.0.iter_mut().zip(Sets::DIRECTIONS) {
            let change = if mask.contains(direction) { libc::FD_SET } else { libc::FD_CLR };
            if Sets::fits(fd) {
                // SAFETY: `fd` is within the set.
                unsafe { change(fd, set) };
            }
        }
    }

    /// Waits, and returns the members below `end` that are ready.
    fn wait(mut self, end: RawFd, timeout: Option<Duration>) -> io::Result<Sets> {
        let spec = timeout.map(|timeout| {
            // SAFETY: a timespec is integers, with padding on some targets, so zeroes are valid.
            let mut spec: libc::timespec = unsafe { mem::zeroed() };
            (spec.tv_sec, spec.tv_nsec) = (timeout.as_secs() as _, timeout.subsec_nanos() as _);
            spec
        });
        let spec = spec.as_ref().map_or(ptr::null(), ptr::from_ref);
        let [read, write] = &mut self.0;
        // SAFETY: `end` is at most `FD_SETSIZE`, and each pointer is valid or may be null.
        if unsafe { libc::pselect(end, read, write, ptr::null_mut(), spec, ptr::null()) } < 0 {
            return Err(io::Error::last_os_error());
        }
        Ok(self)
    }
}

/// The `select` backend. It keeps nothing in the kernel between polls.
pub struct Select {
    watched: Sets,
    /// One more than the highest watched descriptor.
    end: RawFd,
}

impl Select {
    /// One closed descriptor fails the whole call. So report each as ready, for its handler to get
    /// the error, and ask about the others without it.
    fn poll_past_closed(&self) -> io::Result<Sets> {
        let is_closed = |&fd: &RawFd| !self.watched.get(fd).is_empty() && check_open(fd).is_err();
        let closed: Vec<RawFd> = (0..self.end).filter(is_closed).collect();
        let mut open = self.watched;
        closed.iter().for_each(|&fd| open.set(fd, Mask::NONE));
        let mut ready = open.wait(self.end, Some(Duration::ZERO))?;
        closed.iter().for_each(|&fd| ready.set(fd, Mask::BOTH));
        Ok(ready)
    }
}

impl ApiState for Select {
    fn create() -> io::Result<Select> {
        // SAFETY: an `fd_set` is an array of integers, and all zeroes is the empty set.
        Ok(Select { watched: unsafe { mem::zeroed() }, end: 0 })
    }

    fn name(&self) -> &'static str {
        "select"
    }

    fn capacity(&self) -> usize {
        libc::FD_SETSIZE
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        if !Sets::fits(fd) {
            return Err(io::Error::from_raw_os_error(libc::ERANGE));
        }
        if old.is_empty() {
            check_open(fd)?;
        }
        self.watched.set(fd, new);
        self.end = self.end.max(fd + 1);
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        self.watched.set(fd, Mask::NONE);
        while self.end > 0 && self.watched.get(self.end - 1).is_empty() {
            self.end -= 1;
        }
        Ok(())
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let ready = match self.watched.wait(self.end, timeout) {
            Err(error) if error.raw_os_error() == Some(libc::EBADF) => self.poll_past_closed()?,
            result => result?,
        };
        // The order is nobody's promise, and select cannot tell which came first. Highest first is
        // the guess that Redis's tests need: they send on a new connection and then on an old one.
        let all = (0..self.end).rev().map(|fd| (fd, ready.get(fd)));
        fired.extend(all.filter(|(_, ready)| !ready.is_empty()));
        Ok(())
    }
}

impl fmt::Debug for Select {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Select").field("end", &self.end).finish_non_exhaustive()
    }
}

fn check_open(fd: RawFd) -> io::Result<()> {
    // SAFETY: F_GETFD takes no argument and changes nothing.
    if unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(())
}
