//! Children, signals, limits and descriptor numbers.

use std::os::fd::{FromRawFd, RawFd};
use std::time::Duration;
use std::{mem, thread};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{self, SaFlags, SigAction, SigHandler, SigSet, Signal, kill};
use nix::unistd::{Pid, getpid, getppid};
use socket2::Socket;

use super::SHORT_SLEEP;
use crate::isolate;

/// A forked process. Dropping the `Child` kills the process.
#[must_use]
pub(crate) struct Child(libc::pid_t);

impl Child {
    pub(crate) fn signal(&self, signal: libc::c_int) {
        // The child is not reaped yet, so its pid cannot have been reused.
        _ = kill(Pid::from_raw(self.0), Signal::try_from(signal).unwrap());
    }

    /// Waits for the child, and panics if the child failed.
    #[track_caller]
    pub(crate) fn join(self) {
        let status = isolate::reap(self.0).unwrap();
        mem::forget(self);
        assert!(isolate::passed(status), "the child failed ({status})");
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.signal(libc::SIGKILL);
        let _ = isolate::reap(self.0);
    }
}

pub(crate) fn fork(body: impl FnOnce()) -> Child {
    Child(isolate::spawn(super::scaled(Duration::from_secs(60)), body).unwrap())
}

/// Runs `body` in a forked child, after a delay that lets this process fall asleep first.
pub(crate) fn fork_delayed(body: impl FnOnce()) -> Child {
    fork(|| {
        thread::sleep(SHORT_SLEEP);
        body();
    })
}

/// Signals this process repeatedly, because a single signal could arrive before the sleep has
/// begun.
pub(crate) fn repeated_signals() -> Child {
    signal_after(std::iter::repeat(SHORT_SLEEP / 2))
}

pub(crate) fn one_signal(delay: Duration) -> Child {
    signal_after([delay].into_iter())
}

fn signal_after(delays: impl Iterator<Item = Duration>) -> Child {
    extern "C" fn ignore(_: libc::c_int) {}
    let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::empty(), SigSet::empty());
    // SAFETY: `ignore` does nothing, and the previous handler that is returned is never used.
    unsafe { signal::sigaction(Signal::SIGUSR1, &action) }.unwrap();
    let target = getpid();
    fork(|| {
        for delay in delays {
            thread::sleep(delay);
            if getppid() != target || kill(target, Signal::SIGUSR1).is_err() {
                break;
            }
        }
    })
}

/// Makes a `SIGPIPE` kill the check's process. Rust's runtime ignores that signal by default.
pub(crate) fn make_sigpipe_fatal() {
    // SAFETY: `SigDfl` installs no handler, and the previous handler that is returned is never
    // used.
    unsafe { signal::signal(Signal::SIGPIPE, SigHandler::SigDfl) }.unwrap();
}

pub(crate) fn cpu_time() -> Duration {
    // The constant is libc's, because nix does not name this clock on illumos.
    let clock = nix::time::ClockId::from_raw(libc::CLOCK_PROCESS_CPUTIME_ID);
    clock.now().unwrap().into()
}

/// Raises the limit on descriptors to `count`, or skips the check.
pub(crate) fn allow_descriptors(count: usize) {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    if setrlimit(Resource::RLIMIT_NOFILE, soft.max(count as _), hard).is_err() {
        isolate::skip(&format!("the hard limit on descriptors is below {count}"));
    }
}

/// Lists the open descriptors below 1024, each with whether it is close-on-exec.
pub(crate) fn open_descriptors() -> Vec<(RawFd, bool)> {
    // The `fcntl` of nix takes only a descriptor that is known to be open.
    // SAFETY: F_GETFD takes no argument and changes nothing.
    let flags = (0..1024).map(|fd| (fd, unsafe { libc::fcntl(fd, libc::F_GETFD) }));
    flags.filter(|(_, f)| *f >= 0).map(|(fd, f)| (fd, f & libc::FD_CLOEXEC != 0)).collect()
}

/// Moves a socket to the descriptor number `fd`, which must be free.
pub(crate) fn renumber(socket: Socket, fd: RawFd) -> Socket {
    let copy = fcntl(&socket, FcntlArg::F_DUPFD_CLOEXEC(fd)).unwrap();
    assert_eq!(copy, fd, "the number is not free");
    // SAFETY: nothing else owns the new descriptor.
    unsafe { Socket::from_raw_fd(copy) }
}
