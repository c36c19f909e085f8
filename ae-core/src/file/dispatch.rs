//! Calling the handlers of a ready descriptor, in barrier order.

use std::os::fd::RawFd;
use std::panic::{self, AssertUnwindSafe};

use super::handler::Handler;
use super::table::File;
use crate::poll::Batch;
use crate::serial::Serial;
use crate::{ApiState, EventLoop, HandlerKind, Mask};

impl<S, B: ApiState> EventLoop<S, B> {
    /// Serves the descriptors of a batch, and returns how many there were.
    #[inline]
    pub(crate) fn run_file_events(&mut self, state: &mut S, batch: &Batch) -> usize {
        let Batch { ref fired, horizon } = *batch;
        self.stats.events += fired.len() as u64;
        self.files.warm(fired);
        for (fd, ready) in fired.iter() {
            if ready == Mask::BOTH {
                self.call_both(state, fd, horizon);
            } else {
                self.call(state, fd, ready, ready, horizon);
            }
        }
        fired.len()
    }

    /// The barrier. Read normally runs first, so that a reply can leave in the turn that got the
    /// request. The barrier turns that round: the reply then waits for the next turn, and so for
    /// the before-sleep hook, where a server makes durable what it is about to acknowledge.
    #[inline(never)]
    fn call_both(&mut self, state: &mut S, fd: RawFd, horizon: Serial) {
        let Some(file) = self.polled_file(fd, horizon) else {
            return;
        };
        let (first, second) = match file.wanted.contains(Mask::BARRIER) {
            false => (Mask::READABLE, Mask::WRITABLE),
            true => (Mask::WRITABLE, Mask::READABLE),
        };
        let called = self.call(state, fd, first, Mask::BOTH, horizon);
        // A handler for both directions has been told of both already.
        let file = self.polled_file(fd, horizon);
        if !(called && file.is_some_and(|file| file.serves.contains(&Mask::BOTH))) {
            self.call(state, fd, second, Mask::BOTH, horizon);
        }
    }

    /// Calls the handler for `direction`, unless an earlier handler has made that wrong.
    #[inline(always)]
    fn call(
        &mut self,
        state: &mut S,
        fd: RawFd,
        direction: Mask,
        ready: Mask,
        horizon: Serial,
    ) -> bool {
        let file = self.polled_file(fd, horizon);
        let Some(file) = file.filter(|file| file.wanted.intersects(direction)) else {
            return false;
        };
        // The handler is out of its slot while it runs, so that it can have the whole loop.
        let index = usize::from(!file.serves[0].intersects(direction));
        let Some(mut handler) = file.handlers[index].take() else {
            return false;
        };
        let (serial, ready) = (file.serial, ready & file.wanted);
        self.files.last_called = fd;
        // Unlike a guard with a `Drop`, catching costs no instructions until there is a panic.
        let result = panic::catch_unwind(AssertUnwindSafe(|| match self.measuring {
            false => handler.call(self, state, fd, serial, ready),
            true => self.call_timed(state, &mut *handler, fd, serial, ready),
        }));
        if let Err(payload) = result {
            self.files.put_back(fd, serial, index, handler);
            panic::resume_unwind(payload);
        }
        self.files.put_back(fd, serial, index, handler);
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

    /// The descriptor that the poll saw, and not a later one that was given its number.
    #[inline(always)]
    fn polled_file(&mut self, fd: RawFd, horizon: Serial) -> Option<&mut File<S, B>> {
        self.files.slots.get_mut(fd as usize).filter(|file| file.serial < horizon)
    }
}
