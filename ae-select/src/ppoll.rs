//! Waiting for writability with `ppoll`, on Linux.
//!
//! Linux's `select` counts a hang-up only as readability (`POLLOUT_SET` in `fs/select.c`), so a
//! full terminal or Unix socket whose other end has closed never wakes its writer. Also watching
//! the descriptor for reading would not work, because unread input would then end every sleep.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use ae_core::Mask;
use ae_core::backend::Fired;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::select::borrow_fd;

/// The `pollfd` array of the last call, kept to reuse its allocation.
#[derive(Default)]
pub(crate) struct Ppoll(Vec<PollFd<'static>>);

impl Ppoll {
    /// Waits, and reports the ready descriptors in the order of `watched`. The wait also ends when
    /// `timerfd` is readable. Returns false if the system refuses `ppoll`.
    pub(crate) fn wait(
        &mut self,
        watched: impl Iterator<Item = (RawFd, Mask)>,
        timerfd: Option<RawFd>,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> io::Result<bool> {
        let entry = |(fd, mask): (RawFd, Mask)| {
            let mut events = PollFlags::empty();
            events.set(PollFlags::POLLIN, mask.is_readable());
            events.set(PollFlags::POLLOUT, mask.is_writable());
            PollFd::new(borrow_fd(fd), events)
        };
        self.0.clear();
        self.0.extend(watched.map(entry));
        let count = self.0.len();
        self.0.reserve(1);
        self.0.extend(timerfd.map(|fd| entry((fd, Mask::READABLE))));
        match ppoll(&mut self.0, timeout.map(Into::into), None) {
            // A seccomp filter refuses `ppoll`, or `RLIMIT_NOFILE` was lowered below the number of
            // entries.
            Err(Errno::ENOSYS | Errno::EPERM | Errno::EINVAL) => return Ok(false),
            result => result?,
        };
        for entry in &self.0[..count] {
            // Any flag other than `POLLIN` and `POLLOUT` is an error or a hang-up, and counts for
            // both directions.
            let events = entry.revents().unwrap_or(PollFlags::POLLERR);
            if !events.is_empty() {
                let mut ready = Mask::NONE;
                ready.set(Mask::READABLE, events != PollFlags::POLLOUT);
                ready.set(Mask::WRITABLE, events != PollFlags::POLLIN);
                fired.push(entry.as_fd().as_raw_fd(), ready);
            }
        }
        Ok(true)
    }
}
