//! Calling the handlers of a ready descriptor, in barrier order.

use std::any::type_name;
use std::marker::PhantomData;
use std::os::fd::RawFd;
use std::panic::{self, AssertUnwindSafe};

use super::table::File;
use crate::serial::Serial;
use crate::{ApiState, Event, EventLoop, HandlerKind, Io, Mask};

impl<S, B: ApiState> EventLoop<S, B> {
    /// Serves one descriptor of a batch that was polled at `horizon`.
    #[inline]
    pub(crate) fn dispatch<const OBSERVED: bool>(
        &mut self,
        state: &mut S,
        fd: RawFd,
        ready: Mask,
        horizon: Serial,
    ) {
        if ready.contains(Mask::BOTH) {
            self.call_both::<OBSERVED>(state, fd, horizon);
        } else {
            self.call::<OBSERVED>(state, fd, ready, ready, horizon);
        }
    }

    #[inline(never)]
    fn call_both<const OBSERVED: bool>(&mut self, state: &mut S, fd: RawFd, horizon: Serial) {
        let Some(file) = self.polled_file(fd, horizon) else {
            return;
        };
        // Read normally runs first, so that a reply can leave in the turn that got the request.
        // The barrier turns that round: the reply then waits for the next turn, and so for the
        // before-sleep hook, where a server makes durable what it is about to acknowledge.
        let (first, second) = match file.wanted.contains(Mask::BARRIER) {
            false => (Mask::READABLE, Mask::WRITABLE),
            true => (Mask::WRITABLE, Mask::READABLE),
        };
        let called = self.call::<OBSERVED>(state, fd, first, Mask::BOTH, horizon);
        // A handler for both directions has been told of both already.
        let file = self.polled_file(fd, horizon);
        if !(called && file.is_some_and(|file| file.serves.contains(&Mask::BOTH))) {
            self.call::<OBSERVED>(state, fd, second, Mask::BOTH, horizon);
        }
    }

    /// Calls the handler for `direction`, unless an earlier handler has made that wrong.
    #[inline(always)]
    fn call<const OBSERVED: bool>(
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
        (self.files.last_called, self.files.undisturbed) = (fd, serial);
        // Unlike a guard with a `Drop`, catching costs no instructions until there is a panic.
        let result =
            panic::catch_unwind(AssertUnwindSafe(|| match OBSERVED.then(|| handler.name()) {
                Some(Some(name)) => {
                    self.timed(state, (HandlerKind::File, name, Some(fd)), |el, state| {
                        handler.call(el, state, fd, serial, ready);
                    })
                }
                _ => handler.call(self, state, fd, serial, ready),
            }));
        if let Err(payload) = result {
            self.files.put_back_with_care(fd, serial, index, handler);
            panic::resume_unwind(payload);
        }
        self.files.put_back(fd, serial, index, handler);
        true
    }

    /// The descriptor that the poll saw, and not a later one that was given its number.
    #[inline(always)]
    fn polled_file(&mut self, fd: RawFd, horizon: Serial) -> Option<&mut File<S, B>> {
        self.files.slots.get_mut(fd as usize).filter(|file| file.serial < horizon)
    }
}

/// A file handler, with the type of its I/O object erased.
pub(super) trait Handler<S, B> {
    /// `None` for the loop's own handlers, which report each closure that they call.
    fn name(&self) -> Option<&'static str>;

    fn call(
        &mut self,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        fd: RawFd,
        serial: Serial,
        ready: Mask,
    );
}

pub(super) struct Typed<T, F, const NAMED: bool>(pub(super) F, pub(super) PhantomData<fn(T)>);

impl<S, B, T: 'static, F, const NAMED: bool> Handler<S, B> for Typed<T, F, NAMED>
where
    F: FnMut(&mut EventLoop<S, B>, &mut S, Event<T>),
{
    fn name(&self) -> Option<&'static str> {
        NAMED.then(type_name::<F>)
    }

    fn call(
        &mut self,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        fd: RawFd,
        serial: Serial,
        ready: Mask,
    ) {
        let io = Io::new(fd, serial);
        (self.0)(el, state, Event { io, ready });
    }
}
