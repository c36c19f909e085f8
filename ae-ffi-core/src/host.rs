//! What libae is told about the program's side of a loop.

use std::ffi::{c_int, c_longlong, c_void};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// A time handler of any signature. libae calls it only through [`libae_host::call_timer`].
pub type libae_time_proc = unsafe extern "C" fn();

/// The program's side of a loop. The pointers must stay valid until
/// [`libae_delete`](crate::libae_delete) succeeds.
///
/// The functions are `C-unwind` because a thread that is cancelled unwinds through them.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct libae_host {
    /// The size of this struct, by which a later version can tell what fields a caller has.
    pub size: usize,
    /// The program's `aeEventLoop`, which is the first argument of every callback.
    pub user: *mut c_void,
    /// Where libae stores the highest descriptor that has events, or -1 if there is none.
    pub max_fd: *mut c_int,
    /// The stop flag. [`libae_run`](crate::libae_run) clears the flag, and returns once it is set.
    pub stop: *mut c_int,
    /// The counter from which libae takes each timer's id, and which libae then increments.
    pub next_timer_id: *mut c_longlong,
    /// Calls a time handler with the id and the client data, and returns its result.
    pub call_timer: unsafe extern "C-unwind" fn(
        *mut c_void,
        libae_time_proc,
        c_longlong,
        *mut c_void,
    ) -> c_longlong,
    /// Calls the before-sleep hook, if there is one.
    pub before_sleep: unsafe extern "C-unwind" fn(*mut c_void),
    /// Calls the after-sleep hook, if there is one. The second argument is the number of ready
    /// descriptors.
    pub after_sleep: unsafe extern "C-unwind" fn(*mut c_void, c_int),
    /// Runs in each turn after the before-sleep hook. After a negative result the loop polls as
    /// usual. After zero or a positive result the loop does not sleep, and after a positive result
    /// it serves the descriptors that [`libae_poll`](crate::libae_poll) last found.
    pub custom_poll: Option<unsafe extern "C-unwind" fn(*mut c_void) -> c_int>,
}

impl libae_host {
    /// The stop flag, which is atomic because a signal handler or another thread may set it.
    pub(crate) fn stop(&self) -> &AtomicI32 {
        // SAFETY: the program keeps the host's pointers valid for as long as the loop exists.
        unsafe { AtomicI32::from_ptr(self.stop) }
    }

    pub(crate) fn set_max_fd(&self, fd: c_int) {
        // SAFETY: the program keeps the host's pointers valid for as long as the loop exists.
        unsafe { AtomicI32::from_ptr(self.max_fd) }.store(fd, Relaxed);
    }

    pub(crate) fn take_timer_id(&mut self) -> c_longlong {
        // SAFETY: the program keeps the host's pointers valid for as long as the loop exists, and
        // only the thread that has borrowed the loop changes the counter.
        unsafe { self.next_timer_id.replace(*self.next_timer_id + 1) }
    }
}
