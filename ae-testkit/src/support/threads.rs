//! Threads in a check's process. They are made with libc, because nix cannot start or join one.

use std::ffi::c_void;
use std::panic::{self, AssertUnwindSafe};
use std::{mem, ptr};

type Body = Box<dyn FnOnce() + Send>;

#[must_use]
pub(crate) struct Thread(libc::pthread_t);

/// Starts a thread. This avoids `std::thread::spawn`, which takes a lock that a test thread may
/// have held at the fork.
pub(crate) fn thread(body: impl FnOnce() + Send + 'static) -> Thread {
    extern "C" fn start(body: *mut c_void) -> *mut c_void {
        // SAFETY: `body` comes from the `Box::into_raw` below, and only this thread uses it.
        let body = unsafe { Box::from_raw(body.cast::<Body>()) };
        let failed = panic::catch_unwind(AssertUnwindSafe(body)).is_err();
        ptr::without_provenance_mut(usize::from(failed))
    }
    let body: *mut Body = Box::into_raw(Box::new(Box::new(body)));
    // SAFETY: zeroes are a valid `pthread_t`, and `start` gets the argument that it expects.
    unsafe {
        let mut id = mem::zeroed();
        assert_eq!(libc::pthread_create(&mut id, ptr::null(), start, body.cast()), 0);
        Thread(id)
    }
}

impl Thread {
    /// Waits for the thread, and panics if the thread panicked.
    #[track_caller]
    pub(crate) fn join(self) {
        let mut failed = ptr::null_mut();
        // SAFETY: the thread is joined once, and `failed` is a valid place for its result.
        assert_eq!(unsafe { libc::pthread_join(self.0, &mut failed) }, 0);
        assert!(failed.is_null(), "the thread panicked");
    }
}
