//! The functions of `ae.h` that use none of the fields of `aeEventLoop`, and forward to
//! `ae-ffi-core`.

use std::ffi::{c_char, c_int, c_longlong, c_void};
use std::mem;

use ae_ffi_core::*;

use crate::handle::{aeEventLoop, aeTimeProc, inner};

const AE_FILE_EVENTS: c_int = 1;
const AE_TIME_EVENTS: c_int = 2;

/// The name of the backend in use, or of the backend that a new loop would get.
#[unsafe(no_mangle)]
pub extern "C" fn aeGetApiName() -> *mut c_char {
    libae_backend_name().cast_mut()
}

/// Waits for one descriptor, without a loop.
#[unsafe(no_mangle)]
pub extern "C" fn aeWait(fd: c_int, mask: c_int, milliseconds: c_longlong) -> c_int {
    libae_wait(fd, mask, milliseconds)
}

/// Gives a forked child a backend of its own, with everything that was registered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeAfterFork(el: *mut aeEventLoop) -> c_int {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_after_fork(inner(el)) }
}

/// Adds `mask` to a descriptor's events, with `handler` for those directions.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeCreateFileEvent(
    el: *mut aeEventLoop,
    fd: c_int,
    mask: c_int,
    handler: Option<libae_file_proc>,
    client_data: *mut c_void,
) -> c_int {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_add_file(inner(el), fd, mask, handler, client_data) }
}

/// Takes `mask` out of a descriptor's events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeDeleteFileEvent(el: *mut aeEventLoop, fd: c_int, mask: c_int) {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_delete_file(inner(el), fd, mask) }
}

/// A descriptor's events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeGetFileEvents(el: *mut aeEventLoop, fd: c_int) -> c_int {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_file_mask(inner(el), fd) }
}

/// A descriptor's client data, or null if it has no events.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeGetFileClientData(el: *mut aeEventLoop, fd: c_int) -> *mut c_void {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_file_data(inner(el), fd) }
}

/// Sets a timer, and returns its id. Ids start at zero and only increase.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeCreateTimeEvent(
    el: *mut aeEventLoop,
    milliseconds: c_longlong,
    handler: Option<aeTimeProc>,
    client_data: *mut c_void,
    finalizer: Option<libae_finalizer_proc>,
) -> c_longlong {
    // SAFETY: `call_timer` converts the handler back to an `aeTimeProc` before calling it.
    let handler = unsafe { mem::transmute::<Option<aeTimeProc>, Option<libae_time_proc>>(handler) };
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_add_timer(inner(el), milliseconds, handler, client_data, finalizer) }
}

/// Ends a timer. Its finalizer runs later, before the loop next sleeps.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeDeleteTimeEvent(el: *mut aeEventLoop, id: c_longlong) -> c_int {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_delete_timer(inner(el), id) }
}

/// Takes one turn, and returns how many descriptors fired plus how many timers ran.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeProcessEvents(el: *mut aeEventLoop, flags: c_int) -> c_int {
    // Redis 7.0 serves ready descriptors in a turn for time events too, although the comments in
    // its source say otherwise.
    let files = if flags & AE_TIME_EVENTS != 0 { AE_FILE_EVENTS } else { 0 };
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_turn(inner(el), flags | files) }
}

/// Takes turns until `aeStop`, or until one fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeMain(el: *mut aeEventLoop) {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_run(inner(el)) }
}

/// While `no_wait` is not zero, no turn sleeps.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeSetDontWait(el: *mut aeEventLoop, no_wait: c_int) {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { libae_set_dont_wait(inner(el), no_wait) }
}
