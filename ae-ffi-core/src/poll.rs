//! Polls that the program makes itself, outside a turn.

use std::ffi::{c_int, c_longlong};
use std::time::Duration;

use ae_core::backend::MAX_WAIT;

use crate::cancel::cancellable;
use crate::handle::{enter, libae_loop};
use crate::{AE_ERR, Errno, Loop, Program, boundary};

/// Waits for up to `microseconds`, or without limit if that is negative, and returns how many
/// descriptors are ready. No handler runs until a turn's custom poll returns a positive number.
///
/// Another thread may call this function while the loop runs. On io_uring such a call returns 0 at
/// once, and the loop's next turn does the poll instead.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_poll(handle: *mut libae_loop, microseconds: c_longlong) -> c_int {
    // SAFETY: the caller promises that `handle` is null or a live loop.
    let handle = unsafe { handle.as_ref() };
    let timeout =
        u64::try_from(microseconds).ok().map(|us| Duration::from_micros(us).min(MAX_WAIT));
    let poll = || {
        let handle = handle.ok_or(Errno(libc::EINVAL))?;
        handle.gate.ensure_usable()?;
        let on_loop_thread = handle.is_on_this_thread();
        if on_loop_thread {
            handle.gate.enter(|el, _| {
                flush(el);
                Ok(())
            })?;
        }
        let found = handle.poller.poll(timeout, on_loop_thread);
        Ok(found.map_err(|error| Errno(error.raw_os_error().unwrap_or(libc::EIO)))? as c_int)
    };
    cancellable(handle.map(|handle| &handle.gate), || boundary(AE_ERR, poll))
}

/// While `shared` is not zero, each change of events reaches the backend at once, so that a
/// [`libae_poll`] on another thread sees it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_share_poll(handle: *mut libae_loop, shared: c_int) {
    let body = |el: &mut Loop, program: &mut Program| {
        program.files.poll_is_shared = shared != 0;
        flush_if_shared(el, program);
        Ok(())
    };
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, (), body) }
}

#[inline]
pub(crate) fn flush_if_shared(el: &mut Loop, program: &Program) {
    if program.files.poll_is_shared {
        flush(el);
    }
}

fn flush(el: &mut Loop) {
    // A change that fails stays pending, and the next turn deals with its error.
    _ = el.flush_interest();
}
