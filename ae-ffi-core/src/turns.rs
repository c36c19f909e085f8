//! Turns of the loop, and the before-sleep and after-sleep hooks.

use std::ffi::c_int;
use std::mem;
use std::sync::atomic::Ordering::Relaxed;

use ae_core::{Mask, Turn};

use crate::handle::{enter, enter_cancellable, libae_loop};
use crate::poller::Source;
use crate::{AE_ERR, Errno, Loop, Program, files, timers};

pub(crate) fn install_hooks(el: &mut Loop) {
    el.before_sleep(|el, program| {
        // Run finalizers before the program's hook as well as after it. Redis's hook ends by
        // releasing its global lock, and the finalizers that are due should run under that lock.
        timers::run_finalizers(el, program);
        let host = program.host;
        if program.call_before_sleep {
            // SAFETY: the program supplied this function in its `libae_host`, along with `user`.
            program.call_c(el, |user| unsafe { (host.before_sleep)(user) });
        }
        timers::run_finalizers(el, program);
        if let Some(custom_poll) = host.custom_poll {
            // SAFETY: the program supplied this function in its `libae_host`, along with `user`.
            let source = match program.call_c(el, |user| unsafe { custom_poll(user) }) {
                ..0 => Source::Poll,
                0 => Source::Nothing,
                1.. => Source::Found,
            };
            el.backend().source.set(source);
        }
    });
    el.after_sleep(|el, program| {
        let (after_sleep, ready) = (program.host.after_sleep, el.ready_count() as c_int);
        // SAFETY: the program supplied this function in its `libae_host`, along with `user`.
        program.call_c(el, |user| unsafe { after_sleep(user, ready) });
    });
}

fn take_turn(el: &mut Loop, program: &mut Program, flags: Turn) -> Result<c_int, Errno> {
    if !flags.intersects(Turn::ALL_EVENTS) {
        return Ok(0);
    }
    program.handle().gate.ensure_usable()?;
    program.handle().move_to_this_thread();
    let depth = program.depth;
    if depth > 0 {
        files::allow_reentry(el, program)?;
    }
    program.depth = depth + 1;
    let outer = mem::replace(&mut program.call_before_sleep, flags.contains(Turn::BEFORE_SLEEP));
    // Always run the hook that `install_hooks` set, because it also runs the finalizers and the
    // custom poll. `call_before_sleep` tells it whether to call the program's hook.
    let result = el.turn(program, flags | Turn::BEFORE_SLEEP);
    timers::run_finalizers(el, program);
    program.call_before_sleep = outer;
    program.depth = depth;

    match result {
        Ok(processed) => Ok(processed as c_int),
        Err(error) => match (error.fd(), error.raw_os_error()) {
            // The program closed a descriptor without deleting it. Redis's `ae.c` tolerates that,
            // so delete the descriptor's events and do not fail the turn.
            (Some(fd), Some(libc::EBADF | libc::EPERM)) => {
                files::delete(el, program, fd, Mask::all()).map(|()| 0)
            }
            _ => Err(error.into()),
        },
    }
}

/// Takes one turn, and returns how many descriptors fired plus how many timers ran.
///
/// In `flags`, 1 serves file events, 2 serves time events, 4 forbids sleeping, 8 calls the
/// before-sleep hook and 16 the after-sleep hook.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_turn(handle: *mut libae_loop, flags: c_int) -> c_int {
    let flags = Turn::from_bits_truncate(flags as u8);
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter_cancellable(handle, AE_ERR, |el, program| take_turn(el, program, flags)) }
}

/// Takes turns with both hooks until the host's `stop` is set, or until one fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_run(handle: *mut libae_loop) {
    let body = |el: &mut Loop, program: &mut Program| {
        program.host.stop().store(0, Relaxed);
        while program.host.stop().load(Relaxed) == 0 {
            take_turn(el, program, Turn::FULL)?;
        }
        Ok(())
    };
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter_cancellable(handle, (), body) }
}

/// While `no_wait` is not zero, no turn sleeps.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_set_dont_wait(handle: *mut libae_loop, no_wait: c_int) {
    let body = |el: &mut Loop, _: &mut Program| {
        el.set_dont_wait(no_wait != 0);
        Ok(())
    };
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, (), body) }
}
