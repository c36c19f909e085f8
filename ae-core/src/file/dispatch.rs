//! Calling the handlers of a ready descriptor, in barrier order.

use std::os::fd::RawFd;
use std::panic::{self, AssertUnwindSafe};

use super::handler::Handler;
use super::table::File;
use crate::poll::Batch;
use crate::serial::Serial;
use crate::{ApiState, EventLoop, HandlerKind, Mask};

impl<S, B: ApiState> EventLoop<S, B> {
    /// Calls the handlers of a batch's descriptors, and returns the number of descriptors.
    #[inline]
    pub(crate) fn run_file_events(&mut self, state: &mut S, batch: &Batch) -> usize {
        let Batch { ref fired, serial_cutoff } = *batch;
        self.stats.events += fired.len() as u64;
        self.files.prefetch_batch(fired);
        for (fd, ready) in fired.iter() {
            if ready == Mask::BOTH {
                self.call_both(state, fd, serial_cutoff);
            } else {
                self.call(state, fd, ready, ready, serial_cutoff);
            }
        }
        fired.len()
    }

    /// Calls the handlers of a descriptor that is ready in both directions.
    ///
    /// Read normally runs first, so that a reply can be sent in the turn that read the request. The
    /// barrier reverses the order. The reply then waits for the next turn, and so for the
    /// before-sleep hook, where a server makes durable what it is about to acknowledge.
    #[inline(never)]
    fn call_both(&mut self, state: &mut S, fd: RawFd, serial_cutoff: Serial) {
        let Some(file) = self.polled_file(fd, serial_cutoff) else {
            return;
        };
        let (first, second) = match file.wanted.contains(Mask::BARRIER) {
            false => (Mask::READABLE, Mask::WRITABLE),
            true => (Mask::WRITABLE, Mask::READABLE),
        };
        let called = self.call(state, fd, first, Mask::BOTH, serial_cutoff);
        // One handler that serves both directions got both flags in the first call, so it is not
        // called again.
        let file = self.polled_file(fd, serial_cutoff);
        if !(called && file.is_some_and(|file| file.handler_masks.contains(&Mask::BOTH))) {
            self.call(state, fd, second, Mask::BOTH, serial_cutoff);
        }
    }

    /// Calls the handler for `direction`, and returns whether it was called. The call is skipped if
    /// an earlier handler removed the descriptor or disabled the direction, or if the handler is
    /// already running in an outer turn.
    #[inline(always)]
    fn call(
        &mut self,
        state: &mut S,
        fd: RawFd,
        direction: Mask,
        ready: Mask,
        serial_cutoff: Serial,
    ) -> bool {
        let file = self.polled_file(fd, serial_cutoff);
        let Some(file) = file.filter(|file| file.wanted.intersects(direction)) else {
            return false;
        };
        // Take the handler out of its slot while it runs, so that it can borrow the loop mutably.
        let index = usize::from(!file.handler_masks[0].intersects(direction));
        let Some(mut handler) = file.handlers[index].take() else {
            return false;
        };
        let (serial, ready) = (file.serial, ready & file.wanted);
        self.files.last_called = fd;
        // The handler must be restored after a panic too. Unlike a drop guard, `catch_unwind` costs
        // no instructions until there is a panic.
        let result = panic::catch_unwind(AssertUnwindSafe(|| match self.measuring {
            false => handler.call(self, state, fd, serial, ready),
            true => self.call_timed(state, &mut *handler, fd, serial, ready),
        }));
        if let Err(payload) = result {
            self.files.restore_handler(fd, serial, index, handler);
            panic::resume_unwind(payload);
        }
        self.files.restore_handler(fd, serial, index, handler);
        true
    }

    #[cold]
    fn call_timed(
        &mut self,
        state: &mut S,
        handler: &mut dyn Handler<S, B>,
        fd: RawFd,
        serial: Serial,
        ready: Mask,
    ) {
        let name = handler.name();
        let mut call = |el: &mut Self, state: &mut S| handler.call(el, state, fd, serial, ready);
        match name {
            Some(name) => self.timed(state, (HandlerKind::File, name, Some(fd)), call),
            None => call(self, state),
        }
    }

    /// The entry of `fd`, unless the descriptor that the poll saw has been removed since. A newer
    /// descriptor that reuses the number does not match.
    #[inline(always)]
    fn polled_file(&mut self, fd: RawFd, serial_cutoff: Serial) -> Option<&mut File<S, B>> {
        self.files.slots.get_mut(fd as usize).filter(|file| file.serial < serial_cutoff)
    }
}
