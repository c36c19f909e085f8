//! What C's pointer points to, and the calls that concern the whole loop.

use std::error::Error;
use std::ffi::{CString, c_char, c_int};
use std::io::{self, Write};
use std::ptr;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicI64, AtomicPtr, AtomicU32};

use ae_auto::{ApiState, Auto};

use crate::gate::{Borrow, Gate};
use crate::{AE_ERR, AE_OK, Errno, Loop, Program, boundary, timers, turns};

/// The loop as C sees it.
///
/// It starts like Redis 7.0's struct, because a program that keeps its own `ae.h` may read the first
/// three fields and set `stop`.
#[repr(C)]
#[derive(Debug, Default)]
pub struct aeEventLoop {
    pub(crate) maxfd: AtomicI32,
    pub(crate) setsize: AtomicI32,
    pub(crate) next_timer_id: AtomicI64,
    events_fired_and_timers: [usize; 3],
    pub(crate) stop: AtomicI32,
    apidata_hooks_and_flags: [usize; 4],
    /// How many calls of `aeProcessEvents` are under way.
    pub(crate) depth: AtomicU32,
    gate: Gate,
    /// The outermost borrow, which owns the loop and its state.
    owner: AtomicPtr<Borrow>,
}

/// The body of a C function that takes a loop. See [`boundary`].
///
/// # Safety
///
/// `handle` is null or a live loop.
#[inline]
pub(crate) unsafe fn enter<T>(
    handle: *mut aeEventLoop,
    failure: T,
    body: impl FnOnce(&mut Loop, &mut Program) -> Result<T, Errno>,
) -> T {
    // SAFETY: by the caller's promise. Whatever changes in a handle is atomic.
    let handle = unsafe { handle.as_ref() };
    boundary(failure, || handle.ok_or(Errno(libc::EINVAL))?.gate.enter(body))
}

impl Program {
    pub(crate) fn handle(&self) -> &aeEventLoop {
        // SAFETY: the handle is freed after the state that it owns.
        unsafe { &*self.handle }
    }

    /// Calls C, which may call the loop through the pointer that it is given.
    #[inline]
    pub(crate) fn call_c<T>(
        &mut self,
        el: &mut Loop,
        callback: impl FnOnce(*mut aeEventLoop) -> T,
    ) -> T {
        let handle = self.handle;
        // SAFETY: a loop is not freed during one of its callbacks.
        unsafe { &*handle }.gate.lend(el, self, || callback(handle))
    }
}

/// The name of the backend that was made last.
static API_NAME: AtomicPtr<c_char> = AtomicPtr::new(ptr::null_mut());

fn make_backend() -> io::Result<Auto> {
    static NAMES: LazyLock<Vec<CString>> =
        LazyLock::new(|| Auto::names().flat_map(CString::new).collect());

    let default = if cfg!(target_os = "linux") { "epoll" } else { "auto" };
    let backend = Auto::builder().default_name(default).movable(true).build()?;
    if let Some(name) = NAMES.iter().find(|name| name.as_bytes() == backend.name().as_bytes()) {
        API_NAME.store(name.as_ptr().cast_mut(), Relaxed);
    }
    Ok(backend)
}

/// `errno` cannot list the known backends or name a seccomp filter, so such causes are printed.
fn explain(error: io::Error) -> Errno {
    Errno(error.raw_os_error().unwrap_or_else(|| {
        _ = writeln!(io::stderr(), "libae: {error}");
        let cause = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
        match error.kind() {
            // A limit on locked memory is a refusal, but C knows it as `ENOMEM`.
            _ if cause.and_then(io::Error::raw_os_error) == Some(libc::ENOMEM) => libc::ENOMEM,
            io::ErrorKind::PermissionDenied => libc::EPERM,
            io::ErrorKind::Unsupported => libc::ENOSYS,
            io::ErrorKind::OutOfMemory => libc::ENOMEM,
            _ => libc::EINVAL,
        }
    }))
}

/// Makes a loop for descriptors below `setsize`.
#[unsafe(no_mangle)]
pub extern "C" fn aeCreateEventLoop(setsize: c_int) -> *mut aeEventLoop {
    boundary(ptr::null_mut(), || {
        let size = usize::try_from(setsize).map_err(|_| Errno(libc::EINVAL))?;
        let mut el = Loop::with_backend(make_backend().map_err(explain)?);
        el.resize(size)?;
        turns::install_hooks(&mut el);

        let (maxfd, setsize) = (AtomicI32::new(-1), AtomicI32::new(setsize));
        let handle = into_raw(aeEventLoop { maxfd, setsize, ..aeEventLoop::default() });
        let (files, timers, hooks) = Default::default();
        let program = into_raw(Program { handle, files, timers, hooks });
        let owner = into_raw(Borrow { el: into_raw(el), program });
        // SAFETY: all of it was just allocated, and only `aeDeleteEventLoop` frees it.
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
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeDeleteEventLoop(handle: *mut aeEventLoop) {
    let wind_up = |el: &mut Loop, program: &mut Program| {
        // The callers of a callback are still using the loop. All that is safe is to stop it.
        if program.handle().depth.load(Relaxed) > 0 {
            program.handle().stop.store(1, Relaxed);
            return Ok(false);
        }
        program.handle().depth.store(1, Relaxed);
        timers::end_all(el, program);
        Ok(true)
    };
    // SAFETY: by the caller's promise.
    if unsafe { enter(handle, false, wind_up) } {
        // SAFETY: these are the boxes of `aeCreateEventLoop`, and no call is under way.
        let boxes = unsafe {
            let owner = Box::from_raw((*handle).owner.load(Relaxed));
            (Box::from_raw(owner.el), Box::from_raw(owner.program), Box::from_raw(handle))
        };
        boundary((), || {
            drop(boxes);
            Ok(())
        });
    }
}

/// The name of the backend in use, or that a loop would get.
#[unsafe(no_mangle)]
pub extern "C" fn aeGetApiName() -> *mut c_char {
    boundary(c"none".as_ptr().cast_mut(), || {
        if API_NAME.load(Relaxed).is_null() {
            make_backend().map_err(explain)?;
        }
        Ok(API_NAME.load(Relaxed))
    })
}

/// The bound on descriptor numbers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeGetSetSize(handle: *mut aeEventLoop) -> c_int {
    // SAFETY: by the caller's promise.
    let handle = unsafe { handle.as_ref() };
    boundary(AE_ERR, || Ok(handle.ok_or(Errno(libc::EINVAL))?.setsize.load(Relaxed)))
}

/// Changes the bound on descriptor numbers, unless a registered one would not fit.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeResizeSetSize(handle: *mut aeEventLoop, setsize: c_int) -> c_int {
    let resize = |el: &mut Loop, program: &mut Program| {
        if program.handle().maxfd.load(Relaxed) >= setsize {
            return Err(Errno(libc::ERANGE));
        }
        el.resize(setsize as usize)?;
        program.handle().setsize.store(setsize, Relaxed);
        Ok(AE_OK)
    };
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, AE_ERR, resize) }
}

/// Gives a forked child a backend of its own, with everything that was registered.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeAfterFork(handle: *mut aeEventLoop) -> c_int {
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, AE_ERR, |el, _| Ok(el.after_fork().map(|()| AE_OK)?)) }
}
