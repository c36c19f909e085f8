//! File handlers, with the type of their I/O object erased.

use std::any::{TypeId, type_name};
use std::marker::PhantomData;
use std::os::fd::RawFd;

use crate::serial::Serial;
use crate::waker::Watched;
use crate::{Event, EventLoop, Io, Mask};

pub(super) trait Handler<S, B> {
    /// For the report of slow handlers. A waker's has none: it reports each closure that it calls.
    fn name(&self) -> Option<&'static str>;

    /// The key comes in parts, which travel in registers.
    fn call(&mut self, el: &mut EventLoop<S, B>, state: &mut S, fd: RawFd, _: Serial, ready: Mask);
}

pub(super) fn erase<S, B, T: 'static>(
    closure: impl FnMut(&mut EventLoop<S, B>, &mut S, Event<T>) + 'static,
) -> Box<dyn Handler<S, B>> {
    Box::new(Typed(closure, PhantomData))
}

struct Typed<T, F>(F, PhantomData<fn(T)>);

impl<S, B, T: 'static, F> Handler<S, B> for Typed<T, F>
where
    F: FnMut(&mut EventLoop<S, B>, &mut S, Event<T>),
{
    fn name(&self) -> Option<&'static str> {
        (TypeId::of::<T>() != TypeId::of::<Watched>()).then(type_name::<F>)
    }

    fn call(&mut self, el: &mut EventLoop<S, B>, state: &mut S, fd: RawFd, n: Serial, ready: Mask) {
        (self.0)(el, state, Event { io: Io::new(fd, n), ready });
    }
}
