//! Starting a thread for blocking work.
//!
//! This module does not use `std::thread`, whose threads take a process-wide lock as they start and
//! end. A fork at that moment leaves the lock held in the child, where every new thread would then
//! deadlock before running its work.

use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::{io, ptr};

use nix::errno::Errno;
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

/// The default stack size of `std::thread`. The C library's default is as little as 128 KiB on
/// musl.
const STACK_SIZE: usize = 2 << 20;

/// The signals that a thread's own faults raise. They stay unblocked, because the effect of a fault
/// is undefined while its signal is blocked.
const FAULT_SIGNALS: [Signal; 6] = {
    use Signal::*;
    [SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP]
};

type Body = Box<dyn FnOnce() + Send>;

/// Runs `body`, which must not unwind, on a detached thread that blocks signals.
pub(crate) fn start(body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let mut blocked = SigSet::all();
    FAULT_SIGNALS.into_iter().for_each(|fault| blocked.remove(fault));
    // Block the signals before creating the thread, which inherits the mask. That leaves no moment
    // at which the new thread could receive a signal.
    let before = blocked.thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let created = create(Box::new(body));
    before.thread_set_mask().expect("a mask that the thread had is valid");
    Ok(created?)
}

/// Creates a detached thread through libc, because nix has no `pthread_create`.
fn create(body: Body) -> nix::Result<()> {
    let check = |status| if status == 0 { Ok(()) } else { Err(Errno::from_raw(status)) };
    let (mut attributes, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    let attributes = attributes.as_mut_ptr();
    // SAFETY: the attributes are initialised first, destroyed last and never moved. The new thread
    // owns the boxed body if `pthread_create` succeeds, and otherwise the box is freed here.
    unsafe {
        check(libc::pthread_attr_init(attributes))?;
        let body = Box::into_raw(Box::new(body));
        let created = check(libc::pthread_attr_setstacksize(attributes, STACK_SIZE))
            .and_then(|()| {
                check(libc::pthread_attr_setdetachstate(attributes, libc::PTHREAD_CREATE_DETACHED))
            })
            .and_then(|()| {
                check(libc::pthread_create(
                    thread.as_mut_ptr(),
                    attributes,
                    thread_main,
                    body.cast(),
                ))
            });
        libc::pthread_attr_destroy(attributes);
        created.inspect_err(|_| drop(Box::from_raw(body)))
    }
}

extern "C" fn thread_main(body: *mut c_void) -> *mut c_void {
    // SAFETY: the name is a C string within the limit of 16 bytes.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::pthread_setname_np(libc::pthread_self(), c"ae-task".as_ptr())
    };
    // SAFETY: `body` is the pointer from `Box::into_raw` in `create`, and only this thread has it.
    let body = unsafe { Box::from_raw(body.cast::<Body>()) };
    body();
    ptr::null_mut()
}
