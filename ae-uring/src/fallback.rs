//! Polling without a ring.
//!
//! A move to another thread and a fork each need a new ring, which the system can refuse. A running
//! loop must not fail for that, so the inner epoll set then watches every descriptor. Sockets that
//! were attached stay so, and are read and written with plain calls.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::Mask;
use ae_core::backend::Fired;

use crate::Uring;
use crate::requests::RETRY_DELAY;
use crate::uring::Slot;

impl Uring {
    /// Takes the place of [`round`](Self::round), and returns the same.
    #[cold]
    pub(crate) fn round_without_ring(
        &mut self,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> io::Result<bool> {
        while let Some(fd) = self.streams.as_mut().and_then(|streams| streams.send_without_ring()) {
            self.queue(fd);
        }
        let count = self.changed.len();
        for index in 0..count {
            let fd = self.changed[index];
            self.slots[fd as usize].queued = false;
            self.watch_without_ring(fd, fired);
        }
        self.changed.drain(..count);

        // What is queued again without having fired is waiting for a shortage to pass.
        let must_retry = !self.changed.is_empty() || self.parked.stuck_ready;
        let wakes_early = must_retry && timeout.is_none_or(|timeout| timeout > RETRY_DELAY);
        let sleep = if wakes_early { Some(RETRY_DELAY) } else { timeout };
        let woken = fired.is_empty() && sleep != Some(Duration::ZERO) && self.parked.wait(sleep)?;
        if !self.parked.is_empty() {
            for (fd, ready) in self.parked.ready()? {
                let slot = &mut self.slots[fd as usize];
                if ready.intersects(slot.wanted) {
                    fired.merge(fd, ready);
                }
                if let Some(streams) = self.streams.as_mut().filter(|_| slot.attached) {
                    slot.queue(fd, &mut self.changed);
                    if ready.is_readable() {
                        streams.mark_behind(fd);
                    }
                }
            }
        }
        Ok(woken || wakes_early)
    }

    /// Brings a descriptor's entry in the set in line with its interest, and reports what it is
    /// ready for without one.
    fn watch_without_ring(&mut self, fd: RawFd, fired: &mut Fired) {
        let Slot { wanted, attached, .. } = self.slots[fd as usize];
        let (mut needed, mut ready) = (wanted, Mask::NONE);
        if attached {
            (needed, ready) = self.streams().prepare(fd, wanted);
            if self.streams().is_starved(fd) {
                needed -= Mask::WRITABLE;
                self.queue(fd);
            }
        }
        let updated = if needed.is_empty() {
            self.unpark(fd)
        } else if needed == self.parked.mask(fd) {
            Ok(())
        } else {
            self.parked.watch(fd, needed).map(|()| self.slots[fd as usize].parked = true)
        };
        // Epoll refuses regular files, which are always ready. After any other failure a spurious
        // event is better than none.
        if updated.is_err() {
            ready = wanted;
            self.queue(fd);
            if attached {
                self.streams().mark_behind(fd);
            }
        }
        if !ready.is_empty() {
            fired.merge(fd, ready);
            self.queue(fd);
        }
    }
}
