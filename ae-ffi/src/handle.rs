//! The `aeEventLoop` struct, and the functions of `ae.h` that use its fields.

use std::ffi::{c_int, c_longlong, c_void};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicPtr};
use std::{mem, ptr};

use ae_ffi_core::{
    libae_create, libae_delete, libae_host, libae_loop, libae_resize, libae_time_proc,
};
use nix::errno::Errno;

/// A time handler. It returns the milliseconds until its next call, or `AE_NOMORE`.
pub type aeTimeProc = unsafe extern "C" fn(*mut aeEventLoop, c_longlong, *mut c_void) -> c_int;
/// A before-sleep or after-sleep hook.
pub type aeBeforeSleepProc = unsafe extern "C" fn(*mut aeEventLoop);

/// The loop as C sees it.
///
/// The struct starts like Redis 7.0's, because a program that keeps its own `ae.h` may read the
/// first three fields and set `stop`.
#[repr(C)]
#[derive(Debug, Default)]
pub struct aeEventLoop {
    maxfd: AtomicI32,
    setsize: AtomicI32,
    next_timer_id: AtomicI64,
    events_fired_and_timers: [AtomicPtr<c_void>; 3],
    stop: AtomicI32,
    /// Room for the rest of any header's struct, such as Redis 8's `privdata`. It starts as zeros,
    /// and libae never touches it again.
    program_fields: [AtomicI64; 32],
    inner: AtomicPtr<libae_loop>,
    before_sleep: Hook,
    after_sleep: Hook,
}

#[derive(Debug, Default)]
struct Hook(AtomicPtr<c_void>);

impl Hook {
    fn set(&self, hook: Option<aeBeforeSleepProc>) {
        self.0.store(hook.map_or(ptr::null_mut(), |hook| hook as *mut c_void), Release);
    }

    /// # Safety
    ///
    /// `el` is the live loop that owns this hook.
    unsafe fn call(&self, el: *mut aeEventLoop) {
        // SAFETY: `set` stores only null or an `aeBeforeSleepProc`.
        let hook: Option<aeBeforeSleepProc> = unsafe { mem::transmute(self.0.load(Acquire)) };
        if let Some(hook) = hook {
            // SAFETY: the program registered this function for this loop.
            unsafe { hook(el) };
        }
    }
}

/// Borrows the loop's fields. For a null loop, sets `errno` and returns `None`.
///
/// # Safety
///
/// `el` is null or a live loop.
unsafe fn fields<'a>(el: *mut aeEventLoop) -> Option<&'a aeEventLoop> {
    if el.is_null() {
        Errno::EINVAL.set();
    }
    // SAFETY: the caller promises that `el` is null or a live loop. Every field is atomic, so other
    // threads may use the struct meanwhile.
    unsafe { el.as_ref() }
}

/// Returns the `libae_loop` that `el` wraps. A null `el` gives null, which `ae-ffi-core` refuses.
///
/// # Safety
///
/// `el` is null or a live loop.
pub(crate) unsafe fn inner(el: *mut aeEventLoop) -> *mut libae_loop {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { el.as_ref() }.map_or(ptr::null_mut(), |el| el.inner.load(Relaxed))
}

unsafe extern "C-unwind" fn call_timer(
    el: *mut c_void,
    handler: libae_time_proc,
    id: c_longlong,
    client_data: *mut c_void,
) -> c_longlong {
    // SAFETY: the program passed `handler` to `aeCreateTimeEvent` as an `aeTimeProc`, together with
    // `client_data`.
    unsafe {
        mem::transmute::<libae_time_proc, aeTimeProc>(handler)(el.cast(), id, client_data).into()
    }
}

unsafe extern "C-unwind" fn call_before_sleep(el: *mut c_void) {
    let el = el.cast::<aeEventLoop>();
    // SAFETY: the loop is alive during its turn, and the program registered the hook.
    unsafe { (*el).before_sleep.call(el) }
}

unsafe extern "C-unwind" fn call_after_sleep(el: *mut c_void, _ready: c_int) {
    let el = el.cast::<aeEventLoop>();
    // SAFETY: the loop is alive during its turn, and the program registered the hook.
    unsafe { (*el).after_sleep.call(el) }
}

/// Makes a loop for descriptors below `setsize`.
#[unsafe(no_mangle)]
pub extern "C" fn aeCreateEventLoop(setsize: c_int) -> *mut aeEventLoop {
    let el = Box::into_raw(Box::new(aeEventLoop { setsize: setsize.into(), ..Default::default() }));
    // SAFETY: `el` was just allocated, and outlives the `libae_loop` whose host points into it.
    unsafe {
        let host = libae_host {
            size: size_of::<libae_host>(),
            user: el.cast(),
            max_fd: (*el).maxfd.as_ptr(),
            stop: (*el).stop.as_ptr(),
            next_timer_id: (*el).next_timer_id.as_ptr(),
            call_timer,
            before_sleep: call_before_sleep,
            after_sleep: call_after_sleep,
            custom_poll: None,
        };
        let inner = libae_create(&host, setsize);
        if inner.is_null() {
            let errno = Errno::last_raw();
            drop(Box::from_raw(el));
            Errno::set_raw(errno);
            return ptr::null_mut();
        }
        (*el).inner.store(inner, Relaxed);
    }
    el
}

/// Runs the finalizers of the remaining timers, and frees the loop.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeDeleteEventLoop(el: *mut aeEventLoop) {
    // SAFETY: the caller promises that `el` is null or a live loop. Once `libae_delete` has
    // succeeded, nothing in libae points to `el`.
    unsafe {
        if libae_delete(inner(el)) == 0 {
            drop(Box::from_raw(el));
        }
    }
}

/// Returns the set size, which every descriptor number must be below.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeGetSetSize(el: *mut aeEventLoop) -> c_int {
    // SAFETY: the caller promises that `el` is null or a live loop.
    unsafe { fields(el) }.map_or(-1, |el| el.setsize.load(Relaxed))
}

/// Changes the set size, unless a registered descriptor would not fit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeResizeSetSize(el: *mut aeEventLoop, setsize: c_int) -> c_int {
    // SAFETY: the caller promises that `el` is null or a live loop. `libae_resize` fails for a null
    // loop, so `el` is not dereferenced then.
    unsafe {
        let result = libae_resize(inner(el), setsize);
        if result == 0 {
            (*el).setsize.store(setsize, Relaxed);
        }
        result
    }
}

/// Makes `aeMain` return after the turn under way. Safe in a signal handler and on any thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeStop(el: *mut aeEventLoop) {
    // SAFETY: the caller promises that `el` is null or a live loop.
    if let Some(el) = unsafe { el.as_ref() } {
        el.stop.store(1, Relaxed);
    }
}

/// Sets the hook that runs before the poll, or clears it with null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeSetBeforeSleepProc(
    el: *mut aeEventLoop,
    hook: Option<aeBeforeSleepProc>,
) {
    // SAFETY: the caller promises that `el` is null or a live loop.
    if let Some(el) = unsafe { fields(el) } {
        el.before_sleep.set(hook);
    }
}

/// Sets the hook that runs after the poll, or clears it with null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeSetAfterSleepProc(
    el: *mut aeEventLoop,
    hook: Option<aeBeforeSleepProc>,
) {
    // SAFETY: the caller promises that `el` is null or a live loop.
    if let Some(el) = unsafe { fields(el) } {
        el.after_sleep.set(hook);
    }
}
