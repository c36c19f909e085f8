//! A backend on `poll(2)`, made from the public API alone.

use std::collections::HashMap;
use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::backend::{Fired, Watch, timeout_millis};
use ae_core::{ApiState, Mask};
use libc::{POLLERR, POLLHUP, POLLIN, POLLNVAL, POLLOUT, pollfd};

/// The kernel keeps nothing between calls, so there is no `Drop` and no `after_fork`.
#[derive(Default)]
pub(crate) struct Poll {
    watched: Vec<pollfd>,
    positions: HashMap<RawFd, usize>,
}

impl ApiState for Poll {
    fn create() -> io::Result<Poll> {
        Ok(Poll::default())
    }

    fn name(&self) -> &'static str {
        "poll"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        // A bad descriptor has to be refused now, while its caller is there to hear of it.
        // SAFETY: F_GETFD takes no argument and changes nothing.
        if old.is_empty() && unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0 {
            return Err(io::Error::last_os_error());
        }
        let position = *self.positions.entry(fd).or_insert_with(|| {
            self.watched.push(pollfd { fd, events: 0, revents: 0 });
            self.watched.len() - 1
        });
        self.watched[position].events = if new.is_readable() { POLLIN } else { 0 }
            | if new.is_writable() { POLLOUT } else { 0 };
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        if let Some(position) = self.positions.remove(&fd) {
            self.watched.swap_remove(position);
            if let Some(moved) = self.watched.get(position) {
                self.positions.insert(moved.fd, position);
            }
        }
        Ok(())
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let (entries, count) = (self.watched.as_mut_ptr(), self.watched.len() as libc::nfds_t);
        // SAFETY: the pointer and the count are the vector's.
        if unsafe { libc::poll(entries, count, timeout_millis(timeout)) } < 0 {
            // This includes EINTR: a signal ends the wait, so there is no retry.
            return Err(io::Error::last_os_error());
        }
        // These come unasked, and count as readiness in both directions.
        let trouble = POLLERR | POLLHUP | POLLNVAL;
        for entry in self.watched.iter().filter(|entry| entry.revents != 0) {
            let mut ready = Mask::NONE;
            ready.set(Mask::READABLE, entry.revents & (POLLIN | trouble) != 0);
            ready.set(Mask::WRITABLE, entry.revents & (POLLOUT | trouble) != 0);
            fired.push(entry.fd, ready);
        }
        Ok(())
    }
}
