//! Waiting for room to write, on Linux.
//!
//! There `select` counts a hang-up only as readability (`POLLOUT_SET` in `fs/select.c`), so a full
//! terminal or Unix socket whose other end has gone never wakes its writer. Watching it for reading
//! too would not do, because unread input would then end every sleep.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use ae_core::Mask;
use ae_core::backend::Fired;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use crate::select::borrow;

/// The entries of the last call, kept for their memory.
#[derive(Default)]
pub(crate) struct Ppoll(Vec<PollFd<'static>>);

impl Ppoll {
    /// Reports what is ready in the order of `watched`, or ends when `alarm` is readable. Returns
    /// false if the system refuses the call.
    pub(crate) fn wait(
        &mut self,
        watched: impl Iterator<Item = (RawFd, Mask)>,
        alarm: Option<RawFd>,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> io::Result<bool> {
        let entry = |(fd, mask): (RawFd, Mask)| {
            let mut events = PollFlags::empty();
            events.set(PollFlags::POLLIN, mask.is_readable());
            events.set(PollFlags::POLLOUT, mask.is_writable());
            PollFd::new(borrow(fd), events)
        };
        self.0.clear();
        self.0.extend(watched.map(entry));
        let count = self.0.len();
        self.0.reserve(1);
        self.0.extend(alarm.map(|fd| entry((fd, Mask::READABLE))));
        match ppoll(&mut self.0, timeout.map(Into::into), None) {
            // A filter refuses it, or the limit on descriptors was lowered below the entries.
            Err(Errno::ENOSYS | Errno::EPERM | Errno::EINVAL) => return Ok(false),
            result => result?,
        };
        for entry in &self.0[..count] {
            // Every flag but the other direction's is this direction, an error or a hang-up.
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
