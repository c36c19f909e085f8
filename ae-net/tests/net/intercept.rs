//! Stand-ins for the C library's calls that send, or read a file to send. They count the calls and
//! can make them fail.
//!
//! They take the library's place for the whole suite. Each test has a process of its own, so what
//! one test sets does not reach another.
#![cfg(target_os = "linux")]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use libc::{c_int, c_long, c_uint, c_void, loff_t, msghdr, off_t, syscall};

/// `send` and `sendmsg`.
pub(crate) static SEND: Call = Call::new();
pub(crate) static SENDFILE: Call = Call::new();
pub(crate) static SPLICE: Call = Call::new();
#[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
pub(crate) static PREAD: Call = Call::new();

pub(crate) struct Call {
    failure: AtomicI32,
    calls: AtomicUsize,
    bytes: AtomicUsize,
}

impl Call {
    const fn new() -> Call {
        Call { failure: AtomicI32::new(0), calls: AtomicUsize::new(0), bytes: AtomicUsize::new(0) }
    }

    /// Makes every call fail with `errno` from now on. Zero lets them through again.
    pub(crate) fn fail_with(&self, errno: c_int) {
        self.failure.store(errno, Relaxed);
    }

    /// How many calls there have been, with those that failed.
    pub(crate) fn calls(&self) -> usize {
        self.calls.load(Relaxed)
    }

    /// How many bytes the calls have moved.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    fn make(&self, call: impl FnOnce() -> c_long) -> isize {
        self.calls.fetch_add(1, Relaxed);
        let errno = self.failure.load(Relaxed);
        if errno != 0 {
            // SAFETY: `errno` is this thread's.
            unsafe { *libc::__errno_location() = errno };
            return -1;
        }
        let result = call() as isize;
        self.bytes.fetch_add(result.max(0) as usize, Relaxed);
        result
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn send(fd: c_int, data: *const c_void, len: usize, flags: c_int) -> isize {
    // SAFETY: this is the caller's own call by another name.
    SEND.make(|| unsafe { libc::sendto(fd, data, len, flags, std::ptr::null(), 0) } as c_long)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendmsg(fd: c_int, message: *const msghdr, flags: c_int) -> isize {
    // SAFETY: this is the caller's own call, made directly.
    SEND.make(|| unsafe { syscall(libc::SYS_sendmsg, fd, message, flags) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sendfile(to: c_int, from: c_int, offset: *mut off_t, len: usize) -> isize {
    // SAFETY: this is the caller's own call, made directly.
    SENDFILE.make(|| unsafe { syscall(libc::SYS_sendfile, to, from, offset, len) })
}

#[cfg(target_pointer_width = "64")]
#[unsafe(no_mangle)]
unsafe extern "C" fn sendfile64(to: c_int, from: c_int, offset: *mut off_t, len: usize) -> isize {
    // SAFETY: with 64-bit offsets the two are the same call.
    unsafe { sendfile(to, from, offset, len) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn splice(
    from: c_int,
    from_offset: *mut loff_t,
    to: c_int,
    to_offset: *mut loff_t,
    len: usize,
    flags: c_uint,
) -> isize {
    // SAFETY: this is the caller's own call, made directly.
    SPLICE
        .make(|| unsafe { syscall(libc::SYS_splice, from, from_offset, to, to_offset, len, flags) })
}

#[cfg(all(target_env = "gnu", target_pointer_width = "64"))]
#[unsafe(no_mangle)]
unsafe extern "C" fn pread64(fd: c_int, buffer: *mut c_void, len: usize, offset: off_t) -> isize {
    // SAFETY: this is the caller's own call, made directly.
    PREAD.make(|| unsafe { syscall(libc::SYS_pread64, fd, buffer, len, offset) })
}
