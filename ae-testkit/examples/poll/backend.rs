//! A backend on `poll(2)`, made from the public API alone.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use ae_core::backend::{Fired, Watch, timeout_millis};
use ae_core::{ApiState, Mask};
use nix::fcntl::{FcntlArg, fcntl};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

/// The kernel keeps nothing between calls, so there is no `Drop` and no `after_fork`.
#[derive(Default)]
pub(crate) struct Poll {
    watched: Vec<PollFd<'static>>,
    positions: HashMap<RawFd, usize>,
}

impl ApiState for Poll {
    fn create() -> io::Result<Poll> {
        Ok(Poll::default())
    }

    fn name(&self) -> &'static str {
        "poll"
    }

    #[expect(unsafe_op_in_unsafe_fn, reason = "`borrow_raw` needs just what the caller promises")]
    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        // The caller keeps the descriptor open until `del_event`, which ends this borrow.
        let borrowed = BorrowedFd::borrow_raw(fd);
        if old.is_empty() {
            // A bad descriptor has to be refused now, while its caller is there to hear of it.
            fcntl(borrowed, FcntlArg::F_GETFD)?;
        }
        let mut events = PollFlags::empty();
        events.set(PollFlags::POLLIN, new.is_readable());
        events.set(PollFlags::POLLOUT, new.is_writable());
        let position = *self.positions.entry(fd).or_insert_with(|| {
            self.watched.push(PollFd::new(borrowed, events));
            self.watched.len() - 1
        });
        self.watched[position].set_events(events);
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        if let Some(position) = self.positions.remove(&fd) {
            self.watched.swap_remove(position);
            if let Some(moved) = self.watched.get(position) {
                self.positions.insert(moved.as_fd().as_raw_fd(), position);
            }
        }
        Ok(())
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let timeout = PollTimeout::try_from(timeout_millis(timeout)).map_err(io::Error::other)?;
        // The errors include EINTR: a signal ends the wait, so there is no retry.
        poll(&mut self.watched, timeout)?;
        // These come unasked, and count as readiness in both directions.
        let trouble = PollFlags::POLLERR | PollFlags::POLLHUP | PollFlags::POLLNVAL;
        for entry in &self.watched {
            // A flag that nix does not know came unasked too.
            let events = entry.revents().unwrap_or(trouble);
            let mut ready = Mask::NONE;
            ready.set(Mask::READABLE, events.intersects(PollFlags::POLLIN | trouble));
            ready.set(Mask::WRITABLE, events.intersects(PollFlags::POLLOUT | trouble));
            if !ready.is_empty() {
                fired.push(entry.as_fd().as_raw_fd(), ready);
            }
        }
        Ok(())
    }
}
