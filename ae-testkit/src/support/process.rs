//! Children, signals, limits and descriptor numbers.

use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::time::Duration;
use std::{mem, ptr, thread};

use socket2::Socket;

use super::NAP;
use crate::isolate;

/// A forked process. Dropping this kills it.
#[must_use]
pub(crate) struct Child(libc::pid_t);

impl Child {
    pub(crate) fn signal(&self, signal: libc::c_int) {
        // SAFETY: the child is not reaped yet, so the number is still its own.
        unsafe { libc::kill(self.0, signal) };
    }

    /// Waits for it, and fails if it did.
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
    Child(isolate::spawn(Duration::from_secs(60), body).unwrap())
}

/// Does something from another process, once this one has had time to fall asleep.
pub(crate) fn later(body: impl FnOnce()) -> Child {
    fork(|| {
        thread::sleep(NAP);
        body();
    })
}

/// Signals this process again and again, as one signal could come before the sleep has begun.
pub(crate) fn signals() -> Child {
    signal_after(std::iter::repeat(NAP / 2))
}

pub(crate) fn one_signal(delay: Duration) -> Child {
    signal_after([delay].into_iter())
}

fn signal_after(delays: impl Iterator<Item = Duration>) -> Child {
    extern "C" fn ignore(_: libc::c_int) {}
    // SAFETY: zeroes are a valid `sigaction`, and the handler does nothing.
    let target = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = ignore as extern "C" fn(libc::c_int) as usize;
        assert_eq!(libc::sigaction(libc::SIGUSR1, &action, ptr::null_mut()), 0);
        libc::getpid()
    };
    fork(|| {
        for delay in delays {
            thread::sleep(delay);
            // SAFETY: the calls take no pointer.
            if unsafe { libc::getppid() != target || libc::kill(target, libc::SIGUSR1) != 0 } {
                break;
            }
        }
    })
}

pub(crate) fn cpu_time() -> Duration {
    // SAFETY: zeroes are a valid timespec, which is a valid place for the result.
    let time = unsafe {
        let mut time: libc::timespec = mem::zeroed();
        assert_eq!(libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time), 0);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Raises the limit on descriptors to `count`, or skips the check.
pub(crate) fn allow_descriptors(count: usize) {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for both calls.
    let raised = unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit);
        limit.rlim_cur = limit.rlim_cur.max(count as _);
        libc::setrlimit(libc::RLIMIT_NOFILE, &limit) == 0
    };
    if !raised {
        isolate::skip(&format!("the hard limit on descriptors is below {count}"));
    }
}

/// The low descriptors that are open, each with whether it is close-on-exec.
pub(crate) fn open_descriptors() -> Vec<(RawFd, bool)> {
    // SAFETY: F_GETFD takes no argument and changes nothing.
    let flags = (0..1024).map(|fd| (fd, unsafe { libc::fcntl(fd, libc::F_GETFD) }));
    flags.filter(|(_, f)| *f >= 0).map(|(fd, f)| (fd, f & libc::FD_CLOEXEC != 0)).collect()
}

/// Moves a socket to the number `fd`, which is free.
pub(crate) fn renumber(socket: Socket, fd: RawFd) -> Socket {
    // SAFETY: F_DUPFD takes a number.
    let copy = unsafe { libc::fcntl(socket.as_raw_fd(), libc::F_DUPFD_CLOEXEC, fd) };
    assert_eq!(copy, fd, "the number is not free");
    // SAFETY: nothing else owns the new descriptor.
    unsafe { Socket::from_raw_fd(copy) }
}
