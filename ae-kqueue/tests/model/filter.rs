//! EVFILT_READ and EVFILT_WRITE, on top of Linux's `poll`.

use std::mem;
use std::os::fd::RawFd;

use libc::{
    POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDHUP, S_IFCHR, S_IFIFO, S_IFMT, S_IFREG, pollfd,
};

use super::System;
use super::sys::{EV_EOF, EV_ONESHOT, EVFILT_READ, EVFILT_WRITE, Kevent, NOTE_LOWAT, PLAIN_DEVICE};

/// The kinds of file that some kernel treats in a way of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    Regular,
    Pipe,
    NamedFifo,
    /// A device whose driver has no filters.
    PlainDevice,
    Terminal {
        is_master: bool,
    },
    Other,
}

impl Class {
    pub(super) fn of(fd: RawFd, file: &libc::stat, system: System) -> Class {
        const PIPEFS_MAGIC: u64 = 0x5049_5045;
        // SAFETY: zeroes are a valid `statfs`, and `fstatfs` writes only to `volume`.
        let is_anonymous = || unsafe {
            let mut volume: libc::statfs = mem::zeroed();
            libc::fstatfs(fd, &mut volume) == 0 && volume.f_type as u64 == PIPEFS_MAGIC
        };
        match file.st_mode & S_IFMT {
            _ if PLAIN_DEVICE.get() == Some(fd) => Class::PlainDevice,
            S_IFREG => Class::Regular,
            S_IFIFO if is_anonymous() => Class::Pipe,
            S_IFIFO => Class::NamedFifo,
            S_IFCHR => match (libc::major(file.st_rdev), libc::minor(file.st_rdev)) {
                // The model treats /dev/zero and the other memory devices as having no filters.
                (1, _) => Class::PlainDevice,
                (5, 0) if system.dev_tty_is_plain() => Class::PlainDevice,
                (5, 2) => Class::Terminal { is_master: true },
                (136..=143, _) => Class::Terminal { is_master: false },
                _ => Class::Other,
            },
            _ => Class::Other,
        }
    }
}

/// A filter on a file. The knote identifies the file by its inode, so as not to keep the file open.
pub(super) struct Knote {
    fd: RawFd,
    filter: i32,
    udata: usize,
    identity: (libc::dev_t, libc::ino_t),
    class: Class,
    system: System,
    /// Whether the file is a pipe that had a reader when the filter was added.
    had_reader: bool,
}

/// Whether `fd` is an anonymous pipe that has a reader.
pub(super) fn is_pipe_with_reader(fd: RawFd, system: System) -> bool {
    let mut request = pollfd { fd, events: 0, revents: 0 };
    // SAFETY: `request` is one valid `pollfd`.
    unsafe { libc::poll(&mut request, 1, 0) };
    let is_pipe = status(fd).is_some_and(|file| Class::of(fd, &file, system) == Class::Pipe);
    is_pipe && request.revents & POLLERR == 0
}

pub(super) fn status(fd: RawFd) -> Option<libc::stat> {
    // SAFETY: zeroes are a valid `stat`, and `fstat` writes only to `file`.
    unsafe {
        let mut file = mem::zeroed();
        (libc::fstat(fd, &mut file) == 0).then_some(file)
    }
}

impl Knote {
    pub(super) fn attach(change: &Kevent, system: System) -> Result<Knote, i32> {
        let Kevent { fd, filter, udata, .. } = *change;
        let file = status(fd).ok_or(libc::EBADF)?;
        let (identity, class) = ((file.st_dev, file.st_ino), Class::of(fd, &file, system));
        let had_reader = class == Class::Pipe && is_pipe_with_reader(fd, system);
        let knote = Knote { fd, filter, udata, identity, class, system, had_reader };
        let refusal = match class {
            _ if filter != EVFILT_READ && filter != EVFILT_WRITE => Some(libc::EINVAL),
            Class::Pipe if filter == EVFILT_WRITE && !had_reader => system.broken_pipe_error(),
            Class::PlainDevice => {
                system.plain_device_error(change.fflags & NOTE_LOWAT != 0 && change.data == 1)
            }
            _ => None,
        };
        refusal.map_or(Ok(knote), Err)
    }

    /// Whether the descriptor was closed. A real kernel removes a descriptor's knotes on close.
    pub(super) fn is_closed(&self) -> bool {
        status(self.fd).map(|file| (file.st_dev, file.st_ino)) != Some(self.identity)
    }

    pub(super) fn key(&self) -> (RawFd, i32) {
        (self.fd, self.filter)
    }

    fn unread(&self) -> i64 {
        let mut count: libc::c_int = 0;
        // SAFETY: FIONREAD writes one int.
        unsafe { libc::ioctl(self.fd, libc::FIONREAD, &mut count) };
        count.into()
    }

    fn capacity(&self) -> i64 {
        // SAFETY: F_GETPIPE_SZ takes no argument.
        unsafe { libc::fcntl(self.fd, libc::F_GETPIPE_SZ) }.into()
    }

    /// The entry for Linux's `poll` that makes it return when the filter may have become active.
    pub(super) fn request(&self) -> pollfd {
        let events = if self.filter == EVFILT_READ { POLLIN | POLLRDHUP } else { POLLOUT };
        pollfd { fd: self.fd, events, revents: 0 }
    }

    /// The filter's event if it is active, given what `poll` said of [`request`](Self::request).
    pub(super) fn event(&self, revents: i16) -> Option<Kevent> {
        let reads = self.filter == EVFILT_READ;
        let only_counts_bytes =
            self.class == Class::NamedFifo && self.system.only_counts_a_fifos_bytes();
        let active = match self.class {
            // kqueue calls a regular file readable only before its end, whereas `poll` always does.
            Class::Regular if reads => self.unread() != 0,
            Class::PlainDevice if self.system.plain_devices_always_fire() => true,
            Class::NamedFifo if !reads && self.system.full_fifos_always_fire() => true,
            Class::Pipe if !reads && self.had_reader && self.system.full_pipes_miss_the_close() => {
                revents & POLLOUT != 0
            }
            Class::Terminal { is_master }
                if revents & POLLHUP != 0
                    && self.system.terminals_miss_the_hang_up(is_master, self.filter) =>
            {
                reads && self.unread() != 0
            }
            _ if only_counts_bytes && reads => self.unread() != 0,
            _ if only_counts_bytes => self.unread() < self.capacity(),
            _ => revents != 0,
        };
        if !active {
            return None;
        }
        let ended = !only_counts_bytes && revents & (POLLERR | POLLHUP | POLLRDHUP) != 0;
        let is_last_event = ended
            && self.class == Class::Pipe
            && !reads
            && self.system.drops_the_filter_of_a_broken_pipe();
        let flags = if ended { EV_EOF } else { 0 } | if is_last_event { EV_ONESHOT } else { 0 };
        let data = if reads { self.unread() } else { 0 };
        Some(Kevent { data, ..Kevent::new(self.fd, self.filter, flags, self.udata) })
    }
}
