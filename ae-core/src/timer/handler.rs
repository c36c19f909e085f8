//! Time handlers, with their types erased and their names kept.
//!
//! A small closure is stored in place. A box would cost an allocation for each timer, and among
//! many timers one more cache miss to cancel it.

use std::any::type_name;
use std::marker::PhantomData;
use std::mem::{MaybeUninit, needs_drop};

use crate::{EventLoop, Next, TimerEvent};

/// As much as leaves a timer within one cache line.
type Room = MaybeUninit<[usize; 3]>;

/// What `dyn` would keep about the closure's type.
struct Methods<S, B> {
    call: unsafe fn(*mut Room, &mut EventLoop<S, B>, &mut S, TimerEvent) -> Next,
    drop: Option<unsafe fn(*mut Room)>,
    name: fn() -> &'static str,
}

pub(crate) struct Handler<S, B> {
    /// Points to a constant. A reference would demand that `S` and `B` be `'static`.
    methods: std::ptr::NonNull<Methods<S, B>>,
    /// Holds a value of the type that `methods` was made for.
    room: Room,
    /// The closure may be neither `Send` nor `Sync` nor unwind safe.
    closure: PhantomData<Box<dyn FnMut()>>,
}

impl<S, B> Handler<S, B> {
    #[inline]
    pub(super) fn repeating<F>(handler: F) -> Self
    where
        F: FnMut(&mut EventLoop<S, B>, &mut S, TimerEvent) -> Next + 'static,
    {
        Self::new::<F, _>(handler)
    }

    #[inline]
    pub(super) fn once<F: FnOnce(&mut EventLoop<S, B>, &mut S) + 'static>(handler: F) -> Self {
        let mut handler = Some(handler);
        Self::new::<F, _>(move |el, state, _| {
            if let Some(handler) = handler.take() {
                handler(el, state);
            }
            Next::Stop
        })
    }

    /// `F` must hold nothing but a `Named`, which is what the user wrote.
    #[inline]
    fn new<Named: 'static, F>(handler: F) -> Self
    where
        F: FnMut(&mut EventLoop<S, B>, &mut S, TimerEvent) -> Next,
    {
        if fits::<F>() {
            Self::in_place::<Named, F>(handler)
        } else {
            Self::in_place::<Named, _>(Box::new(handler))
        }
    }

    #[inline]
    fn in_place<Named, F>(handler: F) -> Self
    where
        F: FnMut(&mut EventLoop<S, B>, &mut S, TimerEvent) -> Next,
    {
        assert!(fits::<F>());
        let methods: &Methods<S, B> = const {
            &Methods {
                // SAFETY: the caller passes the room that an `F` was written to, and lends it out.
                call: |room, el, state, event| unsafe { (*room.cast::<F>())(el, state, event) },
                drop: if needs_drop::<F>() {
                    // SAFETY: the same, and the caller does not use the room again.
                    Some(|room| unsafe { room.cast::<F>().drop_in_place() })
                } else {
                    None
                },
                name: type_name::<Named>,
            }
        };
        let mut room = Room::uninit();
        // SAFETY: the room is large enough and aligned enough for an `F`.
        unsafe { room.as_mut_ptr().cast::<F>().write(handler) };
        Handler { methods: methods.into(), room, closure: PhantomData }
    }

    #[inline]
    fn methods(&self) -> &Methods<S, B> {
        // SAFETY: a constant lives for ever.
        unsafe { self.methods.as_ref() }
    }

    pub(super) fn name(&self) -> &'static str {
        (self.methods().name)()
    }

    #[inline]
    pub(super) fn call(
        &mut self,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        event: TimerEvent,
    ) -> Next {
        // SAFETY: the room holds what the methods were made for.
        unsafe { (self.methods().call)(&raw mut self.room, el, state, event) }
    }
}

impl<S, B> Drop for Handler<S, B> {
    #[inline]
    fn drop(&mut self) {
        if let Some(drop) = self.methods().drop {
            // SAFETY: the room holds what the methods were made for, and this is its last use.
            unsafe { drop(&raw mut self.room) }
        }
    }
}

const fn fits<F>() -> bool {
    size_of::<F>() <= size_of::<Room>() && align_of::<F>() <= align_of::<Room>()
}

#[cfg(test)]
mod tests;
