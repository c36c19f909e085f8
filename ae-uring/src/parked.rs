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
use std::os::fd::{AsRawFd, RawFd};

use ae_core::Mask;
use ae_core::backend::above_stdio;
use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, c_int};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollTimeout};

use crate::sys::{poll_bits, readiness};

pub(crate) struct Parked {
    epoll: Epoll,
    /// One entry for each descriptor in the set.
    events: Vec<EpollEvent>,
    /// Whether the ring is polling `epoll`.
    pub(crate) armed: bool,
}

impl Parked {
    /// Made with the ring, so that parking never fails for want of a descriptor.
    pub(crate) fn new() -> io::Result<Parked> {
        Ok(Parked { epoll: new_epoll()?, events: Vec::new(), armed: false })
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.epoll.0.as_raw_fd()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    pub(crate) fn add(&mut self, fd: RawFd, mask: Mask) -> io::Result<()> {
        self.set(EPOLL_CTL_ADD, fd, mask)?;
        self.events.push(EpollEvent::empty());
        Ok(())
    }

    pub(crate) fn change(&mut self, fd: RawFd, mask: Mask) -> io::Result<()> {
        Ok(self.set(EPOLL_CTL_MOD, fd, mask)?)
    }

    pub(crate) fn remove(&mut self, fd: RawFd) -> io::Result<()> {
        match self.control(EPOLL_CTL_DEL, fd, Mask::NONE) {
            // These errors mean that it was closed already, which took it out of the set.
            Ok(()) | Err(Errno::EBADF | Errno::ENOENT | Errno::EPERM) => self.events.pop(),
            Err(errno) => return Err(errno.into()),
        };
        Ok(())
    }

    /// What is ready now.
    pub(crate) fn ready(&mut self) -> io::Result<impl Iterator<Item = (RawFd, Mask)>> {
        let count = self.epoll.wait(&mut self.events, EpollTimeout::ZERO)?;
        let events = self.events[..count].iter();
        Ok(events.map(|event| (event.data() as RawFd, readiness(event.events().bits() as u32))))
    }

    /// A raw descriptor that was closed without being deleted leaves the set out of step.
    fn set(&self, op: c_int, fd: RawFd, mask: Mask) -> nix::Result<()> {
        match self.control(op, fd, mask) {
            Err(Errno::ENOENT) => self.control(EPOLL_CTL_ADD, fd, mask),
            Err(Errno::EEXIST) => self.control(EPOLL_CTL_MOD, fd, mask),
            result => result,
        }
    }

    /// This stays on libc, because nix takes only descriptors that are known to be open.
    fn control(&self, op: c_int, fd: RawFd, mask: Mask) -> nix::Result<()> {
        let mut event = libc::epoll_event { events: poll_bits(mask), u64: fd as u64 };
        // SAFETY: `event` is valid for the call, and the kernel checks the descriptors.
        Errno::result(unsafe { libc::epoll_ctl(self.fd(), op, fd, &mut event) }).map(drop)
    }
}

fn new_epoll() -> io::Result<Epoll> {
    Ok(Epoll(above_stdio(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?.0)?))
}
