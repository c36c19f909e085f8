//! An inner epoll set, for the two kinds of descriptor that io_uring's poll handles badly.
//!
//! - **Listeners.** A pending poll holds its file open, past `close` and for some milliseconds past
//!   the end of the process. A listener would go on taking connections and keep its port bound.
//!   Epoll holds no reference.
//! - **Half-closed sockets that wait for room.** A poll always ends on `POLLRDHUP`, asked for or
//!   not, so waiting to write to a peer that has finished sending would spin.
//!
//! This is not `ae-epoll`, because no backend depends on another.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use ae_core::Mask;
use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, c_int, epoll_event};

use crate::sys::{check, poll_bits, readiness};

const NO_EVENT: epoll_event = epoll_event { events: 0, u64: 0 };

pub(crate) struct Parked {
    epoll: OwnedFd,
    /// One entry for each descriptor in the set.
    events: Vec<epoll_event>,
    /// Whether the ring is polling `epoll`.
    pub(crate) armed: bool,
}

impl Parked {
    /// Made with the ring, so that parking never fails for want of a descriptor.
    pub(crate) fn new() -> io::Result<Parked> {
        // SAFETY: the call takes no pointer, and its result is a descriptor that nothing else owns.
        let epoll =
            unsafe { OwnedFd::from_raw_fd(check(libc::epoll_create1(libc::EPOLL_CLOEXEC))?) };
        Ok(Parked { epoll, events: Vec::new(), armed: false })
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.epoll.as_raw_fd()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub(crate) fn add(&mut self, fd: RawFd, mask: Mask) -> io::Result<()> {
        self.set(EPOLL_CTL_ADD, fd, mask)?;
        self.events.push(NO_EVENT);
        Ok(())
    }

    pub(crate) fn change(&mut self, fd: RawFd, mask: Mask) -> io::Result<()> {
        self.set(EPOLL_CTL_MOD, fd, mask)
    }

    pub(crate) fn remove(&mut self, fd: RawFd) -> io::Result<()> {
        match self.control(EPOLL_CTL_DEL, fd, Mask::NONE) {
            // Otherwise it was closed already, which took it out of the set.
            Err(e)
                if !matches!(e.raw_os_error(), Some(libc::EBADF | libc::ENOENT | libc::EPERM)) =>
            {
                return Err(e);
            }
            _ => self.events.pop(),
        };
        Ok(())
    }

    /// What is ready now.
    pub(crate) fn ready(&mut self) -> io::Result<impl Iterator<Item = (RawFd, Mask)>> {
        let (fd, room) = (self.fd(), self.events.len() as c_int);
        // SAFETY: `events` has `room` entries.
        let count = check(unsafe { libc::epoll_wait(fd, self.events.as_mut_ptr(), room, 0) })?;
        Ok(self.events[..count as usize].iter().map(|e| (e.u64 as RawFd, readiness(e.events))))
    }

    /// A raw descriptor that was closed without being deleted leaves the set out of step.
    fn set(&self, op: c_int, fd: RawFd, mask: Mask) -> io::Result<()> {
        self.control(op, fd, mask).or_else(|error| match error.raw_os_error() {
            Some(libc::ENOENT) => self.control(EPOLL_CTL_ADD, fd, mask),
            Some(libc::EEXIST) => self.control(EPOLL_CTL_MOD, fd, mask),
            _ => Err(error),
        })
    }

    fn control(&self, op: c_int, fd: RawFd, mask: Mask) -> io::Result<()> {
        let mut event = epoll_event { events: poll_bits(mask), u64: fd as u64 };
        // SAFETY: `event` is valid for the call, and the kernel checks the descriptors.
        check(unsafe { libc::epoll_ctl(self.fd(), op, fd, &mut event) }).map(drop)
    }
}
