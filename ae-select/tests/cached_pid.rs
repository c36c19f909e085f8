//! A signal that reaches a forked child while `getpid` still gives the parent's id.
//!
//! macOS caches the id, and clears the cache only once the child runs (`__getpid.s` and `__fork.s`
//! in xnu's `libsyscall/custom`). This program's own `getpid` does the same on Linux.
#![cfg(target_os = "linux")]

use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

use ae_select::{EventLoop, Signal, Turn};
use nix::sys::signal::{SIGTERM, kill};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork, gettid};

static CACHED: AtomicI32 = AtomicI32::new(0);

#[unsafe(no_mangle)]
extern "C" fn getpid() -> libc::pid_t {
    if CACHED.load(Relaxed) == 0 {
        // SAFETY: the call takes no argument.
        CACHED.store(unsafe { libc::syscall(libc::SYS_getpid) } as libc::pid_t, Relaxed);
    }
    CACHED.load(Relaxed)
}

extern "C" fn signal_and_then_clear_the_cache() {
    // The id of a child's only thread is that of the process.
    _ = kill(gettid(), SIGTERM);
    CACHED.store(0, Relaxed);
}

#[test]
fn a_signal_before_the_cache_is_cleared_reaches_the_child() {
    assert_eq!(std::process::id(), CACHED.load(Relaxed) as u32, "getpid was not replaced");
    // SAFETY: the handler makes only calls that are safe after a fork.
    let set = unsafe { libc::pthread_atfork(None, None, Some(signal_and_then_clear_the_cache)) };
    assert_eq!(set, 0);
    let mut el = EventLoop::<i32>::new().unwrap();
    el.on_signal(Signal::TERM, |_, calls, _| *calls += 1).unwrap();
    let (mut calls, at_once) = (0, Turn::FULL | Turn::DONT_WAIT);

    // SAFETY: this is the program's only test, so no other thread holds a lock.
    match unsafe { fork() }.unwrap() {
        ForkResult::Child => {
            let turned = el.after_fork().and_then(|()| el.turn(&mut calls, at_once));
            // SAFETY: this runs none of the parent's exit handlers.
            unsafe { libc::_exit(if turned.is_ok() { calls } else { 99 }) }
        }
        ForkResult::Parent { child } => {
            assert_eq!(waitpid(child, None).unwrap(), WaitStatus::Exited(child, 1));
            el.turn(&mut calls, at_once).unwrap();
            assert_eq!(calls, 0, "the parent got the child's signal");
        }
    }
}
