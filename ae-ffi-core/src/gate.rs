//! Who has the loop's `&mut`, while C and Rust call each other.
//!
//! C has one pointer to the loop and uses it from anywhere, callbacks included. Rust needs each
//! `&mut` to derive from the one before. So the gate holds the innermost borrow: a call from C takes
//! it out, and a callback into C lends its own borrow through the gate until it returns.
//!
//! The calls form a stack, and that stack may span threads. A Redis module's thread takes turns
//! while the main thread is blocked in its after-sleep hook, and that can begin a moment before the
//! main thread has got there. Whoever finds the gate empty, or holding a deeper borrow, waits.

use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr};
use std::time::Duration;

use crate::{Errno, Loop, Program};

/// A borrow of the loop and its state.
pub(crate) struct Borrow {
    pub(crate) el: *mut Loop,
    pub(crate) program: *mut Program,
}

#[derive(Debug, Default)]
pub(crate) struct Gate {
    /// Null while Rust code is using the loop.
    borrow: AtomicPtr<Borrow>,
    /// A thread was cancelled inside libae, so the loop may be in any state.
    abandoned: AtomicBool,
}

impl Gate {
    /// # Safety
    ///
    /// `borrow` and what it points to must be valid, and used by nothing else, for as long as the
    /// gate is.
    pub(crate) unsafe fn open(&self, borrow: *mut Borrow) {
        self.borrow.store(borrow, Release);
    }

    /// Makes every later call fail.
    #[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
    pub(crate) fn abandon(&self) {
        self.abandoned.store(true, Relaxed);
    }

    #[inline]
    pub(crate) fn ensure_usable(&self) -> Result<(), Errno> {
        if self.abandoned.load(Relaxed) { Err(Errno(libc::ECANCELED)) } else { Ok(()) }
    }

    /// Runs `call` with the innermost borrow.
    #[inline]
    pub(crate) fn enter<T>(
        &self,
        call: impl FnOnce(&mut Loop, &mut Program) -> Result<T, Errno>,
    ) -> Result<T, Errno> {
        struct PutBack<'a>(&'a Gate, *mut Borrow);
        impl Drop for PutBack<'_> {
            fn drop(&mut self) {
                self.0.borrow.store(self.1, Release);
            }
        }

        let borrow = loop {
            self.ensure_usable()?;
            let borrow = self.borrow.swap(ptr::null_mut(), Acquire);
            if !borrow.is_null() {
                break borrow;
            }
            pause();
        };
        let _put_back = PutBack(self, borrow);
        // SAFETY: a borrow in the gate is valid and unused, by `open`'s contract or because `lend`
        // is waiting for it. The swap made it ours alone.
        unsafe { call(&mut *(*borrow).el, &mut *(*borrow).program) }
    }

    /// Runs `callback`, which may enter. It is C code, so it does not unwind.
    #[inline]
    pub(crate) fn lend<T>(
        &self,
        el: &mut Loop,
        program: &mut Program,
        callback: impl FnOnce() -> T,
    ) -> T {
        let mut borrow = Borrow { el, program };
        let lent = &raw mut borrow;
        self.borrow.store(lent, Release);
        let result = callback();
        while self.borrow.compare_exchange(lent, ptr::null_mut(), Acquire, Relaxed).is_err() {
            pause();
        }
        result
    }
}

/// Threads meet here so rarely that a condition variable would only slow the usual case.
#[cold]
fn pause() {
    std::thread::sleep(Duration::from_micros(50));
}
