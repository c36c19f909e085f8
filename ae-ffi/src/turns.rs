//! Turns, and the hooks round the sleep.

use std::ffi::c_int;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use ae_auto::{Mask, Turn};

use crate::handle::{aeEventLoop, enter};
use crate::{AE_ERR, Errno, Loop, Program, files, timers};

/// A hook on either side of the sleep.
pub type aeBeforeSleepProc = unsafe extern "C" fn(*mut aeEventLoop);

#[derive(Default)]
pub(crate) struct Hooks {
    before: Option<aeBeforeSleepProc>,
    after: Option<aeBeforeSleepProc>,
    /// Whether the innermost turn asked for `before`.
    call_before: bool,
}

pub(crate) fn install_hooks(el: &mut Loop) {
    el.before_sleep(|el, program| {
        // Finalizers go first as well, because Redis's hook ends by releasing its global lock.
        timers::run_finalizers(el, program);
        call(el, program, program.hooks.before.filter(|_| program.hooks.call_before));
        timers::run_finalizers(el, program);
    });
    el.after_sleep(|el, program| call(el, program, program.hooks.after));
}

fn call(el: &mut Loop, program: &mut Program, hook: Option<aeBeforeSleepProc>) {
    if let Some(hook) = hook {
        // SAFETY: the program registered this function.
        program.call_c(el, |el| unsafe { hook(el) });
    }
}

fn process(el: &mut Loop, program: &mut Program, mut flags: Turn) -> Result<c_int, Errno> {
    if !flags.intersects(Turn::ALL_EVENTS) {
        return Ok(0);
    }
    // Whatever its comments say, C serves ready descriptors in every turn that does anything.
    flags |= Turn::FILE_EVENTS;
    let depth = program.handle().depth.load(Relaxed);
    if depth > 0 {
        files::allow_reentry(el, program)?;
    }
    program.handle().depth.store(depth + 1, Relaxed);
    let outer = mem::replace(&mut program.hooks.call_before, flags.contains(Turn::BEFORE_SLEEP));
    // The core's hook always runs, for the finalizers.
    let turned = el.turn(program, flags | Turn::BEFORE_SLEEP);
    timers::run_finalizers(el, program);
    program.hooks.call_before = outer;
    program.handle().depth.store(depth, Relaxed);

    match turned {
        Ok(processed) => Ok(processed as c_int),
        Err(error) => match (error.fd(), error.raw_os_error()) {
            // The program closed a descriptor without deleting it, which C ae puts up with.
            (Some(fd), Some(libc::EBADF | libc::EPERM)) => {
                files::delete(el, program, fd, Mask::all()).map(|()| 0)
            }
            _ => Err(error.into()),
        },
    }
}

/// Takes one turn, and returns how many descriptors fired plus how many timers ran.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeProcessEvents(handle: *mut aeEventLoop, flags: c_int) -> c_int {
    // C's bits are the core's.
    let flags = Turn::from_bits_truncate(flags as u8);
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, AE_ERR, |el, program| process(el, program, flags)) }
}

/// Takes turns until `aeStop`, or until one fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeMain(handle: *mut aeEventLoop) {
    // The request to stop is in the handle and not in the core, where `aeStop` could not reach it
    // from a signal handler.
    let body = |el: &mut Loop, program: &mut Program| {
        program.handle().stop.store(0, Relaxed);
        while program.handle().stop.load(Relaxed) == 0 {
            process(el, program, Turn::FULL)?;
        }
        Ok(())
    };
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, (), body) }
}

/// Makes `aeMain` return after the turn under way. Safe in a signal handler and on any thread.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeStop(handle: *mut aeEventLoop) {
    // SAFETY: by the caller's promise.
    if let Some(handle) = unsafe { handle.as_ref() } {
        handle.stop.store(1, Relaxed);
    }
}

/// While `no_wait` is not zero, no turn sleeps.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeSetDontWait(handle: *mut aeEventLoop, no_wait: c_int) {
    // SAFETY: by the caller's promise.
    unsafe { change(handle, |el, _| el.set_dont_wait(no_wait != 0)) }
}

/// Sets the hook that runs before the poll, or clears it with null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeSetBeforeSleepProc(
    handle: *mut aeEventLoop,
    hook: Option<aeBeforeSleepProc>,
) {
    // SAFETY: by the caller's promise.
    unsafe { change(handle, |_, hooks| hooks.before = hook) }
}

/// Sets the hook that runs after the poll, or clears it with null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeSetAfterSleepProc(
    handle: *mut aeEventLoop,
    hook: Option<aeBeforeSleepProc>,
) {
    // SAFETY: by the caller's promise.
    unsafe { change(handle, |_, hooks| hooks.after = hook) }
}

/// # Safety
///
/// As for [`enter`].
unsafe fn change(handle: *mut aeEventLoop, setting: impl FnOnce(&mut Loop, &mut Hooks)) {
    let body = |el: &mut Loop, program: &mut Program| {
        setting(el, &mut program.hooks);
        Ok(())
    };
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, (), body) }
}
