//! A value that a forked child does not inherit.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicPtr, Ordering};

use crate::fork;

/// A value that each process has its own instance of. In a forked child, the parent's value may
/// have been left locked or half updated by a thread that does not exist in the child. So the child
/// neither reads nor drops that value, and starts from `T::default()`.
pub(super) struct ProcessLocal<T> {
    /// The value and the fork generation that made it, from `Box::into_raw`. A box that has been
    /// stored here is freed only by `drop`, or else is leaked.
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
            // SAFETY: every box that has been stored in `current` lives as long as `self`.
            let (generation, value) = unsafe { &*seen };
            if *generation == fork::generation() {
                return value;
            }
            let fresh = Self::fresh();
            let (success, failure) = (Ordering::AcqRel, Ordering::Acquire);
            if self.current.compare_exchange(seen, fresh, success, failure).is_err() {
                // SAFETY: the exchange failed, so `fresh` was never shared and this thread owns it.
                drop(unsafe { Box::from_raw(fresh) });
            }
        }
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        let current = *self.current.get_mut();
        // SAFETY: `current` points to a live box, and `&mut self` shows that nothing borrows it.
        unsafe {
            if (*current).0 == fork::generation() {
                drop(Box::from_raw(current));
            }
        }
    }
}
