//! The `libae_loop` struct, and the functions that concern the whole loop.

use std::error::Error;
use std::ffi::{CString, c_char, c_int, c_void};
use std::io::{self, Write};
use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicUsize};

use ae_auto::Auto;
use ae_core::ApiState;

use crate::cancel::{cancellable, cancellable_callback};
use crate::gate::{Borrow, Gate};
use crate::poller::{Backend, Poller};
use crate::{AE_ERR, AE_OK, Errno, Loop, Program, boundary, libae_host, timers, turns};

/// A loop. It is opaque to C.
#[derive(Debug)]
pub struct libae_loop {
    pub(crate) gate: Gate,
    /// The outermost borrow, which owns the loop and its state.
    owner: AtomicPtr<Borrow>,
    pub(crate) poller: Poller,
    /// The thread that took the last turn or, before the first turn, created the loop.
    thread: AtomicUsize,
}

impl libae_loop {
    pub(crate) fn is_on_this_thread(&self) -> bool {
        self.thread.load(Relaxed) == this_thread()
    }

    pub(crate) fn move_to_this_thread(&self) {
        self.thread.store(this_thread(), Relaxed);
    }
}

/// Identifies the calling thread by the address of a thread-local variable.
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| ptr::from_ref(mark).addr())
}

/// Runs the body of a C function with the loop borrowed from its gate. [`boundary`] handles errors
/// and panics.
///
/// # Safety
///
/// `handle` is null or a live loop.
#[inline]
pub(crate) unsafe fn enter<T>(
    handle: *mut libae_loop,
    failure: T,
    body: impl FnOnce(&mut Loop, &mut Program) -> Result<T, Errno>,
) -> T {
    // SAFETY: the caller promises that `handle` is null or a live loop. Every field that changes is
    // atomic or behind a lock, so threads may share the reference.
    let handle = unsafe { handle.as_ref() };
    boundary(failure, || handle.ok_or(Errno(libc::EINVAL))?.gate.enter(body))
}

/// Like [`enter`], for a body that sleeps or runs callbacks, where its thread may be cancelled.
///
/// # Safety
///
/// As for [`enter`].
pub(crate) unsafe fn enter_cancellable<T>(
    handle: *mut libae_loop,
    failure: T,
    body: impl FnOnce(&mut Loop, &mut Program) -> Result<T, Errno>,
) -> T {
    // SAFETY: the caller promises that `handle` is null or a live loop.
    let gate = unsafe { handle.as_ref() }.map(|handle| &handle.gate);
    // SAFETY: the caller promises that `handle` is null or a live loop.
    cancellable(gate, || unsafe { enter(handle, failure, body) })
}

impl Program {
    pub(crate) fn handle(&self) -> &libae_loop {
        // SAFETY: the handle owns this `Program`, and is freed after it.
        unsafe { &*self.handle }
    }

    /// Runs a C callback, passing it the program's `aeEventLoop`. The loop's borrow is lent through
    /// the gate meanwhile, so the callback may call libae again.
    #[inline]
    pub(crate) fn call_c<T: Copy>(
        &mut self,
        el: &mut Loop,
        callback: impl Fn(*mut c_void) -> T + Copy,
    ) -> T {
        // SAFETY: a loop is not freed during one of its callbacks.
        let (gate, user) = (unsafe { &(*self.handle).gate }, self.host.user);
        gate.lend(el, self, || cancellable_callback(move || callback(user)))
    }
}

/// The name of the backend that was made last.
static API_NAME: AtomicPtr<c_char> = AtomicPtr::new(ptr::null_mut());

fn make_backend() -> io::Result<Backend> {
    static NAMES: LazyLock<Vec<CString>> =
        LazyLock::new(|| Auto::names().flat_map(CString::new).collect());

    let backend = Backend::create()?;
    if let Some(name) = NAMES.iter().find(|name| name.as_bytes() == backend.name().as_bytes()) {
        API_NAME.store(name.as_ptr().cast_mut(), Relaxed);
    }
    Ok(backend)
}

/// Converts an error from creating a backend to an `errno`. An error without an OS code is also
/// printed, because `errno` cannot list the known backends or name a seccomp filter.
fn report_backend_error(error: io::Error) -> Errno {
    Errno(error.raw_os_error().unwrap_or_else(|| {
        _ = writeln!(io::stderr(), "libae: {error}");
        let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
        match error.kind() {
            // ae-uring reports too little locked memory as `PermissionDenied`, but C expects
            // `ENOMEM`.
            _ if cause.and_then(io::Error::raw_os_error) == Some(libc::ENOMEM) => libc::ENOMEM,
            io::ErrorKind::PermissionDenied => libc::EPERM,
            io::ErrorKind::Unsupported => libc::ENOSYS,
            io::ErrorKind::OutOfMemory => libc::ENOMEM,
            _ => libc::EINVAL,
        }
    }))
}

/// Makes a loop for descriptors below `set_size`. `host` is copied.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_create(host: *const libae_host, set_size: c_int) -> *mut libae_loop {
    boundary(ptr::null_mut(), || {
        // SAFETY: a non-null `host` starts with its `size` field, and is valid for that many bytes.
        let host =
            unsafe { (!host.is_null() && (*host).size >= size_of::<libae_host>()).then(|| *host) };
        let host = host.ok_or(Errno(libc::EINVAL))?;
        let size = usize::try_from(set_size).map_err(|_| Errno(libc::EINVAL))?;
        let backend = make_backend().map_err(report_backend_error)?;
        let poller = backend.poller.clone();
        let mut el = Loop::with_backend(backend);
        el.resize(size)?;
        turns::install_hooks(&mut el);
        host.set_max_fd(-1);

        let (gate, owner, thread) = (Gate::default(), AtomicPtr::default(), this_thread().into());
        let handle = into_raw(libae_loop { gate, owner, poller, thread });
        let (files, timers, call_before_sleep, depth) = Default::default();
        let program = Program { handle, host, files, timers, call_before_sleep, depth };
        let owner = into_raw(Borrow { el: into_raw(el), program: into_raw(program) });
        // SAFETY: `handle`, `owner` and what `owner` points to were just allocated, and only
        // `libae_delete` frees them.
        unsafe {
            (*handle).owner.store(owner, Relaxed);
            (*handle).gate.open(owner);
        }
        Ok(handle)
    })
}

fn into_raw<T>(value: T) -> *mut T {
    Box::into_raw(Box::new(value))
}

/// Runs the finalizers of the remaining timers, and frees the loop.
///
/// Called from a callback, this function only stops the loop, and fails with `EBUSY`. After any
/// failure the loop still exists, so the pointers in its host must stay valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_delete(handle: *mut libae_loop) -> c_int {
    let end_timers = |el: &mut Loop, program: &mut Program| {
        // The turn that called the callback is still using the loop, so the loop cannot be freed.
        // Only stop it.
        if program.depth > 0 {
            program.host.stop().store(1, Relaxed);
            return Err(Errno(libc::EBUSY));
        }
        program.depth = 1;
        timers::end_all(el, program);
        Ok(true)
    };
    // SAFETY: the caller promises that `handle` is null or a live loop.
    if !unsafe { enter_cancellable(handle, false, end_timers) } {
        return AE_ERR;
    }
    // SAFETY: `libae_create` allocated these boxes, and no other call on the loop is under way.
    let boxes = unsafe {
        let owner = Box::from_raw((*handle).owner.load(Relaxed));
        (Box::from_raw(owner.el), Box::from_raw(owner.program), Box::from_raw(handle))
    };
    // Closing the backend is a cancellation point.
    cancellable(None, || {
        boundary(AE_OK, || {
            drop(boxes);
            Ok(AE_OK)
        })
    })
}

/// The name of the backend in use, or of the backend that a new loop would get.
#[unsafe(no_mangle)]
pub extern "C" fn libae_backend_name() -> *const c_char {
    boundary(c"none".as_ptr(), || {
        if API_NAME.load(Relaxed).is_null() {
            make_backend().map_err(report_backend_error)?;
        }
        Ok(API_NAME.load(Relaxed).cast_const())
    })
}

/// Changes the set size, which every descriptor number must be below. Fails with `ERANGE` if a
/// registered descriptor would not fit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_resize(handle: *mut libae_loop, set_size: c_int) -> c_int {
    let resize = |el: &mut Loop, program: &mut Program| {
        if program.files.max_fd() >= set_size {
            return Err(Errno(libc::ERANGE));
        }
        el.resize(set_size as usize)?;
        Ok(AE_OK)
    };
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, AE_ERR, resize) }
}

/// Gives a forked child a backend of its own, with everything that was registered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_after_fork(handle: *mut libae_loop) -> c_int {
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, AE_ERR, |el, _| Ok(el.after_fork().map(|()| AE_OK)?)) }
}
