//! An inner epoll set, for the two kinds of descriptor that io_uring's poll handles badly.
//!
//! - **Listeners.** A pending poll holds its file open, past `close` and for some milliseconds past
//!   the end of the process. A listener would go on taking connections and keep its port bound.
//!   Epoll holds no reference.
//! - **Half-closed sockets that wait for room.** A poll always ends on `POLLRDHUP`, asked for or
//!   not, so waiting to write to a peer that has finished sending would spin.
//!
//! A backend that has lost its ring keeps every descriptor in this set.
//!
//! Epoll keys an entry by its file as well as its number. A descriptor that is closed before its
//! deletion, while a copy lives on, therefore leaves a *stale entry* that no call can remove. The
//! set is replaced when such an entry first fires.
//!
//! This module does not use `ae-epoll`, because no backend depends on another.

use std::cell::OnceCell;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use ae_core::Mask;
use ae_core::backend::above_stdio;
use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, c_int};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use crate::sys::{poll_bits, readiness};

/// What the set holds for one descriptor number.
#[derive(Clone, Copy, Default)]
struct Entry {
    /// Empty if the descriptor is not in the set.
    mask: Mask,
    /// Increases with each change. Every event carries the generation of its entry, which is how
    /// the events of a stale entry are recognised.
    generation: u32,
}

pub(crate) struct InnerEpoll {
    epoll: Epoll,
    /// A second set that holds only `epoll`. An outer loop watches this set, so that its descriptor
    /// stays valid when `epoll` is replaced.
    outer: OnceCell<Epoll>,
    /// Indexed by descriptor.
    entries: Vec<Entry>,
    /// The buffer for `epoll_wait`. Its length is the number of descriptors in the set.
    events: Vec<EpollEvent>,
    /// Whether the ring has a request pending for the set.
    pub(crate) armed: bool,
    /// Whether a stale entry keeps the set readable, and the system has refused a new set. Waiting
    /// on the set would then spin, so the backend checks it every `RETRY_DELAY` instead.
    pub(crate) has_stale_entry: bool,
}

impl InnerEpoll {
    /// The backend creates the set at the start, so that moving a socket into the set never fails
    /// for lack of a free descriptor.
    pub(crate) fn new() -> io::Result<InnerEpoll> {
        let (outer, entries, events) = Default::default();
        Ok(InnerEpoll {
            epoll: new_epoll()?,
            outer,
            entries,
            events,
            armed: false,
            has_stale_entry: false,
        })
    }

    /// Returns a new set with the same descriptors, and without stale entries.
    pub(crate) fn rebuilt(&self) -> io::Result<InnerEpoll> {
        let (entries, events) = (self.entries.clone(), self.events.clone());
        let fresh = InnerEpoll { entries, events, ..InnerEpoll::new()? };
        for (fd, &entry) in (0..).zip(&self.entries).filter(|(_, entry)| !entry.mask.is_empty()) {
            match fresh.control(EPOLL_CTL_ADD, fd, entry) {
                Err(errno) if !means_closed(errno) => return Err(errno.into()),
                _ => {}
            }
        }
        Ok(fresh)
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.epoll.0.as_raw_fd()
    }

    /// A descriptor that is readable while anything in the set is ready.
    pub(crate) fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        if let Some(outer) = self.outer.get() {
            return Ok(outer.0.as_fd());
        }
        let outer = new_epoll()?;
        self.add_to_outer(&outer)?;
        Ok(self.outer.get_or_init(|| outer).0.as_fd())
    }

    fn add_to_outer(&self, outer: &Epoll) -> nix::Result<()> {
        outer.add(&self.epoll.0, EpollEvent::new(EpollFlags::EPOLLIN, 0))
    }

    /// Sleeps until something in the set is ready. Returns false only if the timeout has passed.
    ///
    /// `ppoll` resolves below a millisecond, but does not count the time for which the process is
    /// stopped. So `poll` sleeps the whole milliseconds and the result is true, which makes the
    /// caller call again for the remaining fraction.
    pub(crate) fn wait(&self, timeout: Option<Duration>) -> io::Result<bool> {
        let mut set = [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)];
        let watched = if self.has_stale_entry || self.is_empty() { &mut [][..] } else { &mut set };
        match timeout.map(|timeout| PollTimeout::try_from(timeout).unwrap_or(PollTimeout::MAX)) {
            Some(PollTimeout::ZERO) | None => {
                Ok(ppoll(watched, timeout.map(Into::into), None)? > 0)
            }
            Some(milliseconds) => Ok(poll(watched, milliseconds).map(|_| true)?),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    /// What the set watches `fd` for.
    pub(crate) fn mask(&self, fd: RawFd) -> Mask {
        self.entries.get(fd as usize).map_or(Mask::NONE, |entry| entry.mask)
    }

    /// Adds `fd` to the set, or changes its mask. `mask` is not empty.
    pub(crate) fn watch(&mut self, fd: RawFd, mask: Mask) -> io::Result<()> {
        if fd as usize >= self.entries.len() {
            self.entries.resize(fd as usize + 1, Entry::default());
        }
        let old = self.entries[fd as usize];
        let new = Entry { mask, generation: old.generation.wrapping_add(1) };
        let op = if old.mask.is_empty() { EPOLL_CTL_ADD } else { EPOLL_CTL_MOD };
        // If a raw descriptor was closed without being deleted, `entries` disagrees with the
        // kernel. Try the other operation then.
        match self.control(op, fd, new) {
            Err(Errno::ENOENT) => self.control(EPOLL_CTL_ADD, fd, new)?,
            Err(Errno::EEXIST) => self.control(EPOLL_CTL_MOD, fd, new)?,
            result => result?,
        }
        self.entries[fd as usize] = new;
        if old.mask.is_empty() {
            self.events.push(EpollEvent::empty());
        }
        Ok(())
    }

    /// Removes `fd`, which must be in the set.
    pub(crate) fn remove(&mut self, fd: RawFd) -> io::Result<()> {
        match self.control(EPOLL_CTL_DEL, fd, Entry::default()) {
            Err(errno) if !means_closed(errno) => return Err(errno.into()),
            _ => self.events.pop(),
        };
        let entry = &mut self.entries[fd as usize];
        *entry = Entry { mask: Mask::NONE, generation: entry.generation.wrapping_add(1) };
        Ok(())
    }

    /// Returns the descriptors that are ready now. The ring must have no request pending for the
    /// set, because this call may replace the set.
    pub(crate) fn ready(&mut self) -> io::Result<impl Iterator<Item = (RawFd, Mask)>> {
        debug_assert!(!self.armed, "the ring is still polling the inner epoll set");
        let mut count = self.epoll.wait(&mut self.events, EpollTimeout::ZERO)?;
        self.has_stale_entry = self.events[..count].iter().any(|event| self.is_stale(event));
        if self.has_stale_entry
            && let Ok(fresh) = self.rebuilt()
            && self.outer.get().is_none_or(|outer| fresh.add_to_outer(outer).is_ok())
        {
            *self = InnerEpoll { outer: std::mem::take(&mut self.outer), ..fresh };
            // Ask again, because stale events may have filled the buffer in place of real ones.
            count = self.epoll.wait(&mut self.events, EpollTimeout::ZERO)?;
        }
        let events = self.events[..count].iter().filter(|event| !self.is_stale(event));
        Ok(events.map(|event| (event.data() as RawFd, readiness(event.events().bits() as u32))))
    }

    fn is_stale(&self, event: &EpollEvent) -> bool {
        let fd = event.data() as RawFd;
        event.data() != token(fd, self.entries[fd as usize])
    }

    /// Calls `epoll_ctl` through libc, because nix takes only descriptors that are known to be
    /// open.
    fn control(&self, op: c_int, fd: RawFd, entry: Entry) -> nix::Result<()> {
        let mut event = libc::epoll_event { events: poll_bits(entry.mask), u64: token(fd, entry) };
        // SAFETY: `event` is valid for the call, and the kernel checks the descriptors.
        Errno::result(unsafe { libc::epoll_ctl(self.fd(), op, fd, &mut event) }).map(drop)
    }
}

fn token(fd: RawFd, entry: Entry) -> u64 {
    u64::from(entry.generation) << 32 | fd as u64
}

/// Whether this error of `epoll_ctl` means that the descriptor was closed. The number may belong to
/// another file by now, or even to the set itself, which gives `EINVAL`.
fn means_closed(errno: Errno) -> bool {
    matches!(errno, Errno::EBADF | Errno::ENOENT | Errno::EPERM | Errno::EINVAL)
}

fn new_epoll() -> io::Result<Epoll> {
    Ok(Epoll(above_stdio(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?.0)?))
}
