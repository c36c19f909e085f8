//! Passing the loop's `&mut` back and forth while C and Rust call each other.
//!
//! C has one pointer to the loop and uses it from anywhere, callbacks included. Rust needs each
//! `&mut` to derive from the one before. So the `Gate` is a lock that holds the innermost borrow: a
//! call from C takes the borrow out, and a callback into C puts its own borrow in until it returns.
//!
//! The calls form a stack, and that stack may span threads. A Redis module's thread takes turns
//! while the main thread is blocked in its after-sleep hook, and may start a moment before the main
//! thread has reached the hook. So `enter` waits while the gate is empty, and `lend` waits until
//! its own borrow is back in the gate.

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
    /// The innermost borrow, or null while Rust code is using the loop.
    borrow: AtomicPtr<Borrow>,
    /// Whether a thread was cancelled inside libae, which may have left the loop in any state.
    abandoned: AtomicBool,
}

impl Gate {
    /// # Safety
    ///
    /// `borrow` and what it points to must stay valid, and be used by nothing else, for as long as
    /// the gate is in use.
    pub(crate) unsafe fn open(&self, borrow: *mut Borrow) {
        self.borrow.store(borrow, Release);
    }

    /// Makes every later call on the loop fail with `ECANCELED`.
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
            back_off();
        };
        let _put_back = PutBack(self, borrow);
        // SAFETY: a borrow in the gate is valid and unused, by `open`'s contract or because `lend`
        // does not return until it has the borrow back. The swap gave this call exclusive use.
        unsafe { call(&mut *(*borrow).el, &mut *(*borrow).program) }
    }

    /// Runs `callback` with this borrow in the gate, so that the callback can call `enter`. The
    /// callback is C code, so it does not unwind.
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
            back_off();
        }
        result
    }
}

/// Sleeps briefly before a retry. Threads contend for the gate so rarely that a condition variable
/// would only slow the usual case.
#[cold]
fn back_off() {
    std::thread::sleep(Duration::from_micros(50));
}
