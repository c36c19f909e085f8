//! File handlers, with the type of their I/O object erased.

use std::any::{TypeId, type_name};
use std::marker::PhantomData;
use std::os::fd::RawFd;

use crate::serial::Serial;

use crate::{Event, EventLoop, Io, Mask, Trigger};

pub(super) trait Handler<S, B> {
    /// The name for slow-handler reports. A waker's handler has no name, because it times and
    /// reports each of the user's closures separately.
    fn name(&self) -> Option<&'static str>;

    /// Calls the closure. The key is split into descriptor and serial, which are passed in
    /// registers.
    fn call(&mut self, el: &mut EventLoop<S, B>, state: &mut S, fd: RawFd, _: Serial, ready: Mask);
}

pub(super) fn erase<S, B, T: 'static>(
    closure: impl FnMut(&mut EventLoop<S, B>, &mut S, Event<T>) + 'static,
) -> Box<dyn Handler<S, B>> {
    Box::new(TypedHandler(closure, PhantomData))
}

struct TypedHandler<T, F>(F, PhantomData<fn(T)>);

impl<S, B, T: 'static, F> Handler<S, B> for TypedHandler<T, F>
where
    F: FnMut(&mut EventLoop<S, B>, &mut S, Event<T>),
{
    fn name(&self) -> Option<&'static str> {
        (TypeId::of::<T>() != TypeId::of::<Trigger>()).then(type_name::<F>)
    }

    fn call(
        &mut self,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        fd: RawFd,
        serial: Serial,
        ready: Mask,
    ) {
        (self.0)(el, state, Event { io: Io::new(fd, serial), ready });
    }
}
