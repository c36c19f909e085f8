//! Calling the handlers of a ready descriptor, in barrier order.

use std::any::type_name;
use std::marker::PhantomData;
use std::os::fd::RawFd;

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
        let Some(file) = self.polled_file(fd, horizon) else {
            return;
        };
        // Read normally runs first, so that a reply can leave in the turn that got the request.
        // The barrier turns that round: the reply then waits for the next turn, and so for the
        // before-sleep hook, where a server makes durable what it is about to acknowledge.
        if file.wanted.contains(Mask::BARRIER) {
            self.call_in_order::<OBSERVED>(
                state,
                fd,
                ready,
                horizon,
                [Mask::WRITABLE, Mask::READABLE],
            );
        } else {
            self.call_in_order::<OBSERVED>(
                state,
                fd,
                ready,
                horizon,
                [Mask::READABLE, Mask::WRITABLE],
            );
        }
    }

    #[inline(always)]
    fn call_in_order<const OBSERVED: bool>(
        &mut self,
        state: &mut S,
        fd: RawFd,
        ready: Mask,
        horizon: Serial,
        [first, second]: [Mask; 2],
    ) {
        let called =
            ready.contains(first) && self.call::<OBSERVED>(state, fd, first, ready, horizon);
        // A handler for both directions has been told of both already.
        if ready.contains(second) && !(called && self.has_one_handler(fd, horizon)) {
            self.call::<OBSERVED>(state, fd, second, ready, horizon);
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
        let Some(file) = self.polled_file(fd, horizon) else {
            return false;
        };
        if !file.wanted.contains(direction) {
            return false;
        }
        let index = usize::from(!file.serves[0].contains(direction));
        let Some(handler) = file.handlers[index].take() else {
            return false;
        };
        let (serial, ready) = (file.serial, ready & file.wanted);
        self.files.last_called = fd;
        let mut running = Running { el: self, fd, serial, index, handler: None };
        let handler = running.handler.insert(handler);
        if OBSERVED && let Some(name) = handler.name() {
            running.el.timed(state, (HandlerKind::File, name, Some(fd)), |el, state| {
                handler.call(el, state, fd, serial, ready);
            });
        } else {
            handler.call(running.el, state, fd, serial, ready);
        }
        true
    }

    /// The descriptor that the poll saw, and not a later one that was given its number.
    #[inline(always)]
    fn polled_file(&mut self, fd: RawFd, horizon: Serial) -> Option<&mut File<S, B>> {
        self.files.slots.get_mut(fd as usize).filter(|file| file.serial < horizon)
    }

    fn has_one_handler(&mut self, fd: RawFd, horizon: Serial) -> bool {
        self.polled_file(fd, horizon).is_some_and(|file| file.serves.contains(&Mask::BOTH))
    }
}

/// A handler that is out of its slot while it runs. Dropping this, on return or on unwind, puts it
/// back, unless it has been removed or replaced meanwhile.
struct Running<'a, S, B: ApiState> {
    el: &'a mut EventLoop<S, B>,
    fd: RawFd,
    serial: Serial,
    index: usize,
    handler: Option<Box<dyn Handler<S, B>>>,
}

impl<S, B: ApiState> Drop for Running<'_, S, B> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(file) = self.el.files.slots.get_mut(self.fd as usize)
            && file.serial == self.serial
            && file.handlers[self.index].is_none()
            && !file.serves[self.index].is_empty()
        {
            file.handlers[self.index] = self.handler.take();
            if !file.suspended.is_empty() {
                file.suspended -= file.serves[self.index];
                self.el.files.queue(self.fd);
            }
        }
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
