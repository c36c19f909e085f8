//! A value that a forked child does not inherit.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicPtr, Ordering};

use crate::fork;

/// In a child the parent's value may be locked, or half changed, by a thread that is not there. So
/// the child neither reads nor drops it, and starts from the default.
pub(super) struct ProcessLocal<T> {
    /// From `Box::into_raw`, with the generation that made it. Only `drop` frees one that was here.
    current: AtomicPtr<(usize, T)>,
    owns: PhantomData<T>,
}

impl<T: Default + Send> ProcessLocal<T> {
    pub(super) fn new() -> Self {
        ProcessLocal { current: AtomicPtr::new(Self::fresh()), owns: PhantomData }
    }

    fn fresh() -> *mut (usize, T) {
        Box::into_raw(Box::new((fork::generation(), T::default())))
    }

    pub(super) fn get(&self) -> &T {
        loop {
            let seen = self.current.load(Ordering::Acquire);
            // SAFETY: what has been in `current` lives as long as `self`.
            let (generation, value) = unsafe { &*seen };
            if *generation == fork::generation() {
                return value;
            }
            let fresh = Self::fresh();
            let (set, get) = (Ordering::AcqRel, Ordering::Acquire);
            if self.current.compare_exchange(seen, fresh, set, get).is_err() {
                // SAFETY: another thread was first, so nothing else has seen this box.
                drop(unsafe { Box::from_raw(fresh) });
            }
        }
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        let current = *self.current.get_mut();
        // SAFETY: it is a live box, and nothing borrows it any more.
        unsafe {
            if (*current).0 == fork::generation() {
                drop(Box::from_raw(current));
            }
        }
    }
}
