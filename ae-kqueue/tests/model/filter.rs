//! EVFILT_READ and EVFILT_WRITE, on top of Linux's `poll`.

use std::mem;
use std::os::fd::RawFd;

use libc::{
    POLLERR, POLLHUP, POLLIN, POLLOUT, POLLRDHUP, S_IFCHR, S_IFIFO, S_IFMT, S_IFREG, pollfd,
};

use super::sys::{EV_EOF, EVFILT_READ, EVFILT_WRITE, Kevent, System};

/// A filter on a file. It knows the file by its inode, so that it does not keep it open.
pub(super) struct Knote {
    fd: RawFd,
    filter: i32,
    udata: usize,
    file: libc::stat,
}

pub(super) fn status(fd: RawFd) -> Option<libc::stat> {
    // SAFETY: zeroes are a valid `stat`, which is a valid place for the result.
    unsafe {
        let mut file = mem::zeroed();
        (libc::fstat(fd, &mut file) == 0).then_some(file)
    }
}

impl Knote {
    pub(super) fn attach(change: &Kevent, system: System) -> Result<Knote, i32> {
        let (fd, filter) = (change.fd(), change.filter());
        let file = status(fd).ok_or(libc::EBADF)?;
        let knote = Knote { fd, filter, udata: change.udata(), file };
        let is_hung_up = || {
            let mut request = knote.request();
            // SAFETY: there is one valid entry.
            unsafe { libc::poll(&mut request, 1, 0) };
            request.revents & (POLLERR | POLLHUP) != 0
        };
        let macos = system == System::MacOs;
        match file.st_mode & S_IFMT {
            _ if filter != EVFILT_READ && filter != EVFILT_WRITE => Err(libc::EINVAL),
            S_IFREG if filter == EVFILT_WRITE => Err(libc::EINVAL),
            S_IFIFO if (filter == EVFILT_WRITE || macos) && is_hung_up() => {
                Err(if system == System::NetBsd { libc::EBADF } else { libc::EPIPE })
            }
            // Major 1 is /dev/null, /dev/zero and their like. Major 5 is /dev/tty and /dev/ptmx.
            S_IFCHR => match libc::major(file.st_rdev) {
                1 | 5 if macos => Err(libc::EINVAL),
                1 => Err(libc::ENODEV),
                _ => Ok(knote),
            },
            _ => Ok(knote),
        }
    }

    /// Whether the descriptor was closed, which takes its knotes with it.
    pub(super) fn is_closed(&self) -> bool {
        let identity = |file: libc::stat| (file.st_dev, file.st_ino);
        status(self.fd).map(identity) != Some(identity(self.file))
    }

    pub(super) fn key(&self) -> (RawFd, i32) {
        (self.fd, self.filter)
    }

    /// Vnodes are readable only before their end, where `poll` would always say so.
    fn is_at_end_of_vnode(&self) -> bool {
        self.file.st_mode & S_IFMT == S_IFREG && self.unread() == 0
    }

    fn unread(&self) -> i64 {
        let mut count: libc::c_int = 0;
        // SAFETY: FIONREAD writes one int.
        unsafe { libc::ioctl(self.fd, libc::FIONREAD, &mut count) };
        count.into()
    }

    pub(super) fn request(&self) -> pollfd {
        let events = if self.filter == EVFILT_READ { POLLIN | POLLRDHUP } else { POLLOUT };
        pollfd { fd: if self.is_at_end_of_vnode() { -1 } else { self.fd }, events, revents: 0 }
    }

    /// The event for what `poll` said of [`request`](Self::request), which is not nothing.
    pub(super) fn event(&self, revents: i16) -> Kevent {
        let flags = if revents & (POLLERR | POLLHUP | POLLRDHUP) != 0 { EV_EOF } else { 0 };
        let data = if self.filter == EVFILT_READ { self.unread() } else { 0 };
        Kevent { data, ..Kevent::new(self.fd, self.filter, flags, self.udata) }
    }
}
