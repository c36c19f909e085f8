//! Lets a thread be cancelled while it is inside libae, as Redis's crash handler does.
//!
//! glibc cancels a thread by unwinding its stack, and aborts the process when the unwinding meets a
//! Rust frame with a landing pad. So libae registers a cleanup handler that runs before such a
//! frame is reached. The handler marks the loop as abandoned, and resumes the unwinding from a
//! fresh context that has no callers. The thread's own `pthread_cleanup_push` handlers and key
//! destructors run as usual.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr;

use libc::ucontext_t;

use crate::gate::Gate;

/// `struct _pthread_cleanup_buffer`, which glibc fills in.
type CleanupBuffer = MaybeUninit<[usize; 4]>;
/// Room for a `__pthread_unwind_buf_t` of any architecture.
type UnwindBuffer = MaybeUninit<AlignedWords>;

#[repr(C, align(16))]
struct AlignedWords([u64; 96]);

// Neither nix nor libc declares the four pthread functions, and libc declares the context functions
// only on some architectures.
unsafe extern "C" {
    fn _pthread_cleanup_push(
        buffer: *mut CleanupBuffer,
        routine: unsafe extern "C" fn(*mut c_void),
        argument: *mut c_void,
    );
    fn _pthread_cleanup_pop(buffer: *mut CleanupBuffer, execute: c_int);
    fn __pthread_register_cancel(buffer: *mut UnwindBuffer);
    fn __pthread_unregister_cancel(buffer: *mut UnwindBuffer);
    fn getcontext(context: *mut ucontext_t) -> c_int;
    fn setcontext(context: *const ucontext_t) -> c_int;
    fn makecontext(
        context: *mut ucontext_t,
        start: unsafe extern "C-unwind" fn(*mut UnwindBuffer) -> !,
        count: c_int,
        ...
    );
}
unsafe extern "C-unwind" {
    fn __pthread_unwind_next(buffer: *mut UnwindBuffer) -> !;
}

struct Handler<'a> {
    buffer: CleanupBuffer,
    /// Links to the C caller's innermost `pthread_cleanup_push`, where the unwinding must resume.
    caller: UnwindBuffer,
    gate: Option<&'a Gate>,
}

/// Runs Rust code during which the thread may be cancelled. `body` must not panic.
#[inline]
pub(crate) fn cancellable<T>(gate: Option<&Gate>, body: impl FnOnce() -> T) -> T {
    // Put the handler on the heap. glibc runs a handler once the unwinder has passed its address,
    // and a heap address counts as passed from the start, before any Rust frame is unwound.
    let mut place = Box::<Handler<'_>>::new_uninit();
    let handler = place.as_mut_ptr();
    // SAFETY: the handler stays in place until it is popped. Registering and unregistering `caller`
    // has no effect but to record the C caller's innermost cleanup handler in it.
    unsafe {
        (&raw mut (*handler).gate).write(gate);
        __pthread_register_cancel(&raw mut (*handler).caller);
        __pthread_unregister_cancel(&raw mut (*handler).caller);
        _pthread_cleanup_push(&raw mut (*handler).buffer, leave_libae, handler.cast());
    }
    let result = body();
    // SAFETY: `buffer` is the innermost cleanup handler again, because every handler that was
    // pushed after it has been popped.
    unsafe { _pthread_cleanup_pop(&raw mut (*handler).buffer, 0) };
    result
}

/// Runs a callback from within [`cancellable`].
///
/// A `longjmp` makes glibc forget handlers on the heap, unless it first finds a handler on the
/// stack above the jump's target. This function pushes an empty handler for that purpose: Lua jumps
/// on every error, and glibc itself jumps to a callback's own cleanup handlers. The unwinder passes
/// this frame before it runs the next handler, so nothing in the frame may need dropping, nor in
/// the frames between it and C. That rules out `FnOnce`, whose calling shim has a landing pad.
#[inline(never)]
pub(crate) fn cancellable_callback<T: Copy>(callback: impl Fn() -> T + Copy) -> T {
    extern "C" fn nothing(_: *mut c_void) {}

    let mut buffer = CleanupBuffer::uninit();
    // SAFETY: the buffer stays in place until it is popped.
    unsafe { _pthread_cleanup_push(&raw mut buffer, nothing, ptr::null_mut()) };
    let result = callback();
    // SAFETY: `buffer` is the innermost cleanup handler again, because every handler that was
    // pushed after it has been popped.
    unsafe { _pthread_cleanup_pop(&raw mut buffer, 0) };
    result
}

#[repr(C)]
struct FreshContext {
    /// The top of the context's stack, which continues downwards into the thread's unused stack.
    stack: [usize; 128],
    context: ucontext_t,
    /// Padding, because glibc's `ucontext_t` has grown over the years and may exceed the libc
    /// crate's.
    room_to_grow: ucontext_t,
}

/// The cleanup handler: abandons the loop, and resumes the unwinding past libae's Rust frames. It
/// may run in a signal handler, so it neither allocates nor frees.
unsafe extern "C" fn leave_libae(handler: *mut c_void) {
    let handler = handler.cast::<Handler<'_>>();
    let mut fresh = MaybeUninit::<FreshContext>::zeroed();
    let fresh = fresh.as_mut_ptr();
    // SAFETY: the handler and its gate are alive, because `cancellable` has not returned.
    // `getcontext` returns only once, because `makecontext` gives the context another entry point.
    // The skipped frames own only parts of the abandoned loop, which is never used or freed again.
    unsafe {
        _pthread_cleanup_pop(&raw mut (*handler).buffer, 0);
        if let Some(gate) = (*handler).gate {
            gate.abandon();
        }
        let context = &raw mut (*fresh).context;
        getcontext(context);
        (*context).uc_link = ptr::null_mut();
        (*context).uc_stack.ss_sp = (&raw mut (*fresh).stack).cast();
        (*context).uc_stack.ss_size = size_of_val(&(*fresh).stack);
        makecontext(context, __pthread_unwind_next, 1, &raw mut (*handler).caller);
        setcontext(context);
    }
}
