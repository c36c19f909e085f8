//! One port's associations and its queue, modelled on illumos's `fs/portfs`. The comments name the
//! kernel functions that each rule comes from.
//!
//! One-shot epoll entries stand for the drivers' wakeups. As with a real port, the descriptor can
//! therefore be polled (`port_poll`), and a forked child can take its parent's events through it.

use std::collections::VecDeque;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::process;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::stat::fstat;

use super::event::{Event, PORT_SOURCE_FD};
use super::sys::{DRIVER, Driver, MAX_PORT_EVENTS, System};

const ALWAYS_REPORTED: PollFlags = PollFlags::POLLHUP.union(PollFlags::POLLERR);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Waiting,
    Queued,
    /// The event was retrieved, which ends the association. The entry stays, and counts against the
    /// port's limit.
    Retrieved,
}

#[derive(Clone, Copy)]
struct Association {
    /// The file is known by its inode, so that the model does not keep it open.
    file: (libc::dev_t, libc::ino_t),
    owner: u32,
    interest: PollFlags,
    state: State,
}

pub(super) struct KernelPort {
    pub(super) epoll: Epoll,
    pub(super) system: System,
    limit: usize,
    /// Indexed by descriptor.
    associations: Vec<Option<Association>>,
    entries: usize,
    pub(super) queue: VecDeque<Event>,
}

fn borrow(fd: RawFd) -> BorrowedFd<'static> {
    // SAFETY: the model only asks Linux about the descriptor, which fails if it is closed.
    unsafe { BorrowedFd::borrow_raw(fd) }
}

fn file(fd: RawFd) -> nix::Result<(libc::dev_t, libc::ino_t)> {
    fstat(borrow(fd)).map(|file| (file.st_dev, file.st_ino)).or(Err(Errno::EBADFD))
}

/// Models `VOP_POLL`. Regular files and /dev/null are always ready (`fs_poll`, `mmchpoll`), as on
/// Linux.
pub(super) fn poll_driver(fd: RawFd, interest: PollFlags) -> nix::Result<PollFlags> {
    match DRIVER.get() {
        Some((other, Driver::Fails(errno))) if other == fd => Err(errno),
        Some((other, Driver::Says(flags))) if other == fd => Ok(flags),
        _ => {
            let mut request = [PollFd::new(borrow(fd), interest)];
            while poll(&mut request, PollTimeout::ZERO) == Err(Errno::EINTR) {}
            Ok(request[0].revents().unwrap())
        }
    }
}

impl KernelPort {
    /// As with a real port, the descriptor does not start out close-on-exec.
    pub(super) fn new(system: System) -> nix::Result<KernelPort> {
        let (epoll, limit) = (Epoll::new(EpollCreateFlags::empty())?, MAX_PORT_EVENTS.get());
        let (associations, queue) = (Vec::new(), VecDeque::new());
        Ok(KernelPort { epoll, system, limit, associations, entries: 0, queue })
    }

    pub(super) fn number(&self) -> RawFd {
        self.epoll.0.as_raw_fd()
    }

    /// Returns the association of `fd`, unless `fd` was closed. A close removes the association and
    /// its event, even if a duplicate keeps the file open (`port_close_pfd`). The model notices a
    /// close when the number no longer leads to the same inode.
    fn find(&mut self, fd: RawFd) -> Option<Association> {
        let association = (*self.associations.get(fd as usize)?)?;
        if file(fd) != Ok(association.file) {
            self.remove(fd);
        }
        self.associations[fd as usize]
    }

    fn withdraw(&mut self, fd: RawFd) {
        _ = self.epoll.delete(borrow(fd));
        if self.associations[fd as usize].is_some_and(|old| old.state == State::Queued) {
            self.queue.retain(|event| event.object != fd as usize);
        }
    }

    fn remove(&mut self, fd: RawFd) {
        self.withdraw(fd);
        self.entries -= usize::from(self.associations[fd as usize].take().is_some());
    }

    /// Queues an event for `fd`. The event's flags never change afterwards, and exclude `POLLNVAL`.
    fn queue_event(&mut self, fd: RawFd, flags: PollFlags) {
        let association = self.associations[fd as usize].as_mut().unwrap();
        association.state = State::Queued;
        let events = (flags & (association.interest | ALWAYS_REPORTED)).bits().into();
        let (source, object) = (PORT_SOURCE_FD, fd as usize);
        self.queue.push_back(Event { events, source, object, pad: 0, user: 0 });
    }

    /// Models `port_associate_fd`.
    pub(super) fn associate(&mut self, fd: RawFd, interest: PollFlags) -> nix::Result<()> {
        let file = file(fd)?;
        let owner = self.find(fd).map(|old| old.owner);
        if owner.is_none() {
            if self.entries >= self.limit {
                (0..self.associations.len()).for_each(|fd| _ = self.find(fd as RawFd));
            }
            if self.entries >= self.limit {
                return Err(Errno::EAGAIN);
            }
            self.entries += 1;
            self.associations.resize(self.associations.len().max(fd as usize + 1), None);
        }
        self.withdraw(fd);
        let owner = owner.unwrap_or_else(process::id);
        self.associations[fd as usize] =
            Some(Association { file, owner, interest, state: State::Waiting });
        // A driver's error also ends an association that was there before.
        let ready = poll_driver(fd, interest).inspect_err(|_| self.remove(fd))?;
        if !ready.is_empty() {
            self.queue_event(fd, ready);
        }
        let flags = EpollFlags::from_bits_retain(interest.bits().into()) | EpollFlags::EPOLLONESHOT;
        match self.epoll.add(borrow(fd), EpollEvent::new(flags, fd as u64)) {
            // Linux refuses the files that are always ready, and their event is queued already.
            Ok(()) | Err(Errno::EPERM) => Ok(()),
            Err(errno) => panic!("the model cannot watch {fd}: {errno}"),
        }
    }

    /// Models `port_dissociate_fd`.
    pub(super) fn dissociate(&mut self, fd: RawFd) -> nix::Result<()> {
        let association = self.find(fd);
        file(fd)?;
        let association = association.ok_or(Errno::ENOENT)?;
        if association.owner != process::id() {
            return Err(Errno::EACCES);
        }
        self.remove(fd);
        if association.state == State::Retrieved { Err(Errno::ENOENT) } else { Ok(()) }
    }

    /// Queues the events for the wakeups since the last call (`pollwakeup`), and drops those of
    /// descriptors that were closed.
    pub(super) fn catch_up(&mut self) {
        let mut wakeups = [EpollEvent::empty(); 64];
        while let count @ 1.. = self.epoll.wait(&mut wakeups, PollTimeout::ZERO).unwrap() {
            for wakeup in &wakeups[..count] {
                let fd = wakeup.data() as RawFd;
                if self.find(fd).is_some_and(|association| association.state == State::Waiting) {
                    let mut flags = PollFlags::from_bits_truncate(wakeup.events().bits() as i16);
                    // Readability and writability are two wakeups, and only the first counts
                    // (`so_notify_data`, `so_notify_writable`). The model cannot tell which came
                    // first, so each system picks a different one.
                    if flags == PollFlags::POLLIN | PollFlags::POLLOUT {
                        let reads_first = self.system == System::Illumos;
                        flags = if reads_first { PollFlags::POLLIN } else { PollFlags::POLLOUT };
                    }
                    self.queue_event(fd, flags);
                }
            }
        }
        for index in (0..self.queue.len()).rev() {
            if self.queue[index].source == PORT_SOURCE_FD {
                self.find(self.queue[index].object as RawFd);
            }
        }
    }

    /// Takes the oldest events off the queue, which ends their associations.
    pub(super) fn retrieve(&mut self, events: &mut [Event]) -> u32 {
        let count = events.len().min(self.queue.len());
        for (entry, event) in events.iter_mut().zip(self.queue.drain(..count)) {
            if event.source == PORT_SOURCE_FD {
                self.associations[event.object].as_mut().unwrap().state = State::Retrieved;
            }
            *entry = event;
        }
        count as u32
    }

    /// A close of any descriptor of the port removes what the closing process associated
    /// (`port_close`, `port_close_sourcefd`).
    pub(super) fn close(&mut self) {
        for fd in 0..self.associations.len() {
            if self.associations[fd].is_some_and(|association| association.owner == process::id()) {
                self.remove(fd as RawFd);
            }
        }
    }
}

impl Drop for KernelPort {
    fn drop(&mut self) {
        self.close();
    }
}
