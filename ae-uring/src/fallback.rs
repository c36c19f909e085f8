//! Polling without a ring.
//!
//! A move to another thread and a fork each need a new ring, which the system can refuse. A running
//! loop must not fail for that, so the inner epoll set then watches every descriptor. Attached
//! sockets stay attached, and are read and written with plain system calls.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::Mask;
use ae_core::backend::Fired;

use crate::Uring;
use crate::requests::RETRY_DELAY;
use crate::uring::Slot;

impl Uring {
    /// Takes the place of [`poll_round`](Self::poll_round), and its result means the same.
    #[cold]
    pub(crate) fn poll_round_without_ring(
        &mut self,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> io::Result<bool> {
        while let Some(fd) = self.streams.as_mut().and_then(|streams| streams.send_without_ring()) {
            self.mark_changed(fd);
        }
        let count = self.changed.len();
        for index in 0..count {
            let fd = self.changed[index];
            self.slots[fd as usize].in_changed = false;
            self.watch_without_ring(fd, fired);
        }
        self.changed.drain(..count);

        // A descriptor that is in `changed` again without having fired is waiting for the system to
        // have memory or descriptors again. No event signals that, so wake after `RETRY_DELAY`.
        let must_retry = !self.changed.is_empty() || self.inner_epoll.has_stale_entry;
        let wakes_early = must_retry && timeout.is_none_or(|timeout| timeout > RETRY_DELAY);
        let sleep = if wakes_early { Some(RETRY_DELAY) } else { timeout };
        let woken =
            fired.is_empty() && sleep != Some(Duration::ZERO) && self.inner_epoll.wait(sleep)?;
        if !self.inner_epoll.is_empty() {
            for (fd, ready) in self.inner_epoll.ready()? {
                let slot = &mut self.slots[fd as usize];
                if ready.intersects(slot.wanted) {
                    fired.merge(fd, ready);
                }
                if let Some(streams) = self.streams.as_mut().filter(|_| slot.attached) {
                    slot.mark_changed(fd, &mut self.changed);
                    if ready.is_readable() {
                        streams.require_plain_read(fd);
                    }
                }
            }
        }
        Ok(woken || wakes_early)
    }

    /// Brings a descriptor's entry in the inner epoll set in line with its interest, and reports
    /// any readiness that is known without asking epoll.
    fn watch_without_ring(&mut self, fd: RawFd, fired: &mut Fired) {
        let Slot { wanted, attached, .. } = self.slots[fd as usize];
        let (mut needed, mut ready) = (wanted, Mask::NONE);
        if attached {
            (needed, ready) = self.streams().prepare(fd, wanted);
            if self.streams().is_out_of_memory(fd) {
                needed -= Mask::WRITABLE;
                self.mark_changed(fd);
            }
        }
        let updated = if needed.is_empty() {
            self.remove_from_epoll(fd)
        } else if needed == self.inner_epoll.mask(fd) {
            Ok(())
        } else {
            self.inner_epoll.watch(fd, needed).map(|()| self.slots[fd as usize].in_epoll = true)
        };
        // Report the descriptor as ready if the update failed. Epoll refuses regular files, which
        // are always ready, and after any other failure a spurious event is better than none.
        if updated.is_err() {
            ready = wanted;
            self.mark_changed(fd);
            if attached {
                self.streams().require_plain_read(fd);
            }
        }
        if !ready.is_empty() {
            fired.merge(fd, ready);
            self.mark_changed(fd);
        }
    }
}
