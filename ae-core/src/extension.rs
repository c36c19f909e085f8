//! Where a library keeps its own state, so that users need not carry it in theirs.

use crate::{ApiState, EventLoop};

/// # Libraries' state
impl<S, B: ApiState> EventLoop<S, B> {
    /// Stores `value` in the loop, and returns the previous value of the same type, if any. A
    /// library should use a private type, so that no other code can reach the value.
    pub fn set_extension<T: 'static>(&mut self, value: T) -> Option<T> {
        if let Some(old) = self.extensions.iter_mut().find_map(|any| any.downcast_mut()) {
            return Some(std::mem::replace(old, value));
        }
        self.extensions.push(Box::new(value));
        None
    }

    /// The value of type `T` that was [set](Self::set_extension).
    #[inline]
    pub fn extension<T: 'static>(&self) -> Option<&T> {
        self.extensions.iter().find_map(|any| any.downcast_ref())
    }
}
