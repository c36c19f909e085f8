//! Timer handlers and posted closures, type-erased but with their type names kept for slow-handler reports.
//!
//! A small closure is stored inline. A box would cost an allocation for each timer and, when there
//! are many timers, one more cache miss to cancel a timer. A post's box would be freed on another
//! thread, which costs several times as much as the rest of the post.

use std::any::type_name;
use std::marker::PhantomData;
use std::mem::{MaybeUninit, needs_drop};

use crate::{EventLoop, Next, TimerEvent};

/// Inline storage for a closure: the most that still lets a timer's node fit in one cache line.
type InlineStorage = MaybeUninit<[usize; 3]>;

/// A hand-written vtable for the closure's type.
struct VTable<S, B, E> {
    call: unsafe fn(*mut InlineStorage, &mut EventLoop<S, B>, &mut S, E) -> Next,
    drop: Option<unsafe fn(*mut InlineStorage)>,
    name: fn() -> &'static str,
}

/// A closure that is given an event of the type `E`.
pub(crate) struct Handler<S, B, E = TimerEvent> {
    /// Points to a constant. A reference would demand that `S` and `B` be `'static`.
    vtable: std::ptr::NonNull<VTable<S, B, E>>,
    /// Holds a value of the type that `vtable` was made for.
    storage: InlineStorage,
    /// Opts out of `Send`, `Sync` and unwind safety, which the erased closure may lack.
    closure: PhantomData<Box<dyn FnMut()>>,
}

impl<S, B, E> Handler<S, B, E> {
    #[inline]
    pub(super) fn repeating<F>(handler: F) -> Self
    where
        F: FnMut(&mut EventLoop<S, B>, &mut S, E) -> Next + 'static,
    {
        Self::new::<F, _>(handler)
    }

    #[inline]
    pub(crate) fn once<F: FnOnce(&mut EventLoop<S, B>, &mut S) + 'static>(handler: F) -> Self {
        let mut handler = Some(handler);
        Self::new::<F, _>(move |el, state, _| {
            if let Some(handler) = handler.take() {
                handler(el, state);
            }
            Next::Stop
        })
    }

    /// Stores `handler` inline if it fits, and boxed otherwise. `Named` is the user's closure,
    /// which gives the handler its name. `F` must capture nothing but a `Named`, so that `F` is
    /// `'static` too.
    #[inline]
    fn new<Named: 'static, F>(handler: F) -> Self
    where
        F: FnMut(&mut EventLoop<S, B>, &mut S, E) -> Next,
    {
        if fits_inline::<F>() {
            Self::new_inline::<Named, F>(handler)
        } else {
            Self::new_inline::<Named, _>(Box::new(handler))
        }
    }

    #[inline]
    fn new_inline<Named, F>(handler: F) -> Self
    where
        F: FnMut(&mut EventLoop<S, B>, &mut S, E) -> Next,
    {
        assert!(fits_inline::<F>());
        let vtable: &VTable<S, B, E> = const {
            &VTable {
                // SAFETY: the caller passes exclusive access to storage that holds an `F`.
                call: |storage, el, state, event| unsafe {
                    (*storage.cast::<F>())(el, state, event)
                },
                drop: if needs_drop::<F>() {
                    // SAFETY: the caller passes storage that holds an `F`, and never uses it again.
                    Some(|storage| unsafe { storage.cast::<F>().drop_in_place() })
                } else {
                    None
                },
                name: type_name::<Named>,
            }
        };
        let mut storage = InlineStorage::uninit();
        // SAFETY: the assertion above shows that the storage has the size and alignment for an `F`.
        unsafe { storage.as_mut_ptr().cast::<F>().write(handler) };
        Handler { vtable: vtable.into(), storage, closure: PhantomData }
    }

    #[inline]
    fn vtable(&self) -> &VTable<S, B, E> {
        // SAFETY: `vtable` points to a constant, which is never freed.
        unsafe { self.vtable.as_ref() }
    }

    pub(crate) fn name(&self) -> &'static str {
        (self.vtable().name)()
    }

    #[inline]
    pub(crate) fn call(&mut self, el: &mut EventLoop<S, B>, state: &mut S, event: E) -> Next {
        // SAFETY: `storage` holds the type that `vtable` was made for.
        unsafe { (self.vtable().call)(&raw mut self.storage, el, state, event) }
    }
}

impl<S, B, E> Drop for Handler<S, B, E> {
    #[inline]
    fn drop(&mut self) {
        if let Some(drop) = self.vtable().drop {
            // SAFETY: `storage` holds the type that `vtable` was made for, and is not used again.
            unsafe { drop(&raw mut self.storage) }
        }
    }
}

const fn fits_inline<F>() -> bool {
    size_of::<F>() <= size_of::<InlineStorage>() && align_of::<F>() <= align_of::<InlineStorage>()
}

#[cfg(test)]
mod tests;
