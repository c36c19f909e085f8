//! What libae is told about the program's side of a loop.

use std::ffi::{c_int, c_longlong, c_void};
use std::sync::atomic::AtomicI32;
use std::sync::atomic::Ordering::Relaxed;

/// A time handler of any signature. Only [`libae_host::call_timer`] calls it.
pub type libae_time_proc = unsafe extern "C" fn();

/// The program's side of a loop. Its pointers must stay valid until [`libae_delete`](crate::libae_delete).
///
/// The functions are `C-unwind` because a thread that is cancelled unwinds through them.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct libae_host {
    /// The size of this struct, by which a later version can tell what fields a caller has.
    pub size: usize,
    /// The program's `aeEventLoop`, which is the first argument of every callback.
    pub user: *mut c_void,
    /// libae keeps the highest descriptor that has events here, or -1.
    pub max_fd: *mut c_int,
    /// [`libae_run`](crate::libae_run) clears this, and returns once it is not zero.
    pub stop: *mut c_int,
    /// libae takes each timer's id from here, and adds one.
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
    /// Calls the after-sleep hook, if there is one. It is given the number of ready descriptors.
    pub after_sleep: unsafe extern "C-unwind" fn(*mut c_void, c_int),
    /// Runs in each turn after the before-sleep hook. A negative result lets the loop poll. With any
    /// other it does not sleep, and with a positive one it serves what
    /// [`libae_poll`](crate::libae_poll) last found.
    pub custom_poll: Option<unsafe extern "C-unwind" fn(*mut c_void) -> c_int>,
}

impl libae_host {
    /// This is atomic because a signal handler or another thread may ask the loop to stop.
    pub(crate) fn stop(&self) -> &AtomicI32 {
        // SAFETY: the field stays valid for as long as the loop.
        unsafe { AtomicI32::from_ptr(self.stop) }
    }

    pub(crate) fn set_max_fd(&self, fd: c_int) {
        // SAFETY: the field stays valid for as long as the loop.
        unsafe { AtomicI32::from_ptr(self.max_fd) }.store(fd, Relaxed);
    }

    pub(crate) fn take_timer_id(&mut self) -> c_longlong {
        // SAFETY: the field stays valid for as long as the loop, and only the thread that has the
        // loop changes it.
        unsafe { self.next_timer_id.replace(*self.next_timer_id + 1) }
    }
}
