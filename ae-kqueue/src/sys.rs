//! The raw calls, and all that differs from one system to the next. The tests put a model of the
//! kernels in the place of this module.
//!
//! `kqueue` and `kevent` are called through libc. nix lacks them on Linux, where libkqueue supplies
//! them, and nix's `Kqueue` closes the descriptor in a forked child, which no longer owns it.

use std::os::fd::RawFd;
use std::time::Duration;
use std::{io, mem, ptr};

use libc::c_int;
pub(crate) use nix::sys::stat::fstat;

#[cfg(not(target_os = "linux"))]
use libc as raw;

/// libkqueue's `<sys/event.h>`, which the libc crate does not have.
#[cfg(target_os = "linux")]
mod raw {
    use libc::{c_int, c_void, timespec};

    pub(super) const EVFILT_READ: i16 = -1;
    pub(super) const EVFILT_WRITE: i16 = -2;
    pub(super) const EVFILT_TIMER: i16 = -7;
    pub(super) const EV_ADD: u16 = 0x1;
    pub(super) const EV_DELETE: u16 = 0x2;
    pub(super) const EV_ENABLE: u16 = 0x4;
    pub(super) const EV_ONESHOT: u16 = 0x10;
    pub(super) const EV_RECEIPT: u16 = 0x40;
    pub(super) const EV_ERROR: u16 = 0x4000;
    pub(super) const NOTE_LOWAT: u32 = 0x1;

    #[derive(Clone, Copy)]
    #[repr(C)]
    pub(super) struct kevent {
        pub(super) ident: usize,
        pub(super) filter: i16,
        pub(super) flags: u16,
        pub(super) fflags: u32,
        pub(super) data: isize,
        pub(super) udata: *mut c_void,
    }

    unsafe extern "C" {
        pub(super) fn kqueue() -> c_int;
        pub(super) fn kevent(
            queue: c_int,
            changes: *const kevent,
            change_count: c_int,
            events: *mut kevent,
            room: c_int,
            timeout: *const timespec,
        ) -> c_int;
    }
}

// NetBSD's filters and flags are 32 bits wide, and everyone else's 16.
pub(crate) const EVFILT_READ: i32 = raw::EVFILT_READ as _;
pub(crate) const EVFILT_WRITE: i32 = raw::EVFILT_WRITE as _;
pub(crate) const EVFILT_TIMER: i32 = raw::EVFILT_TIMER as _;
pub(crate) const EV_ADD: u32 = raw::EV_ADD as _;
pub(crate) const EV_DELETE: u32 = raw::EV_DELETE as _;
pub(crate) const EV_ENABLE: u32 = raw::EV_ENABLE as _;
pub(crate) const EV_ONESHOT: u32 = raw::EV_ONESHOT as _;
pub(crate) const EV_RECEIPT: u32 = raw::EV_RECEIPT as _;
pub(crate) const EV_ERROR: u32 = raw::EV_ERROR as _;
pub(crate) const NOTE_LOWAT: u32 = raw::NOTE_LOWAT;

pub(crate) fn is_macos() -> bool {
    cfg!(target_os = "macos")
}

pub(crate) fn is_netbsd() -> bool {
    cfg!(target_os = "netbsd")
}

pub(crate) fn is_openbsd() -> bool {
    cfg!(target_os = "openbsd")
}

/// Whether a queue's descriptor becomes readable when it has an event. With libkqueue it does not.
pub(crate) fn is_pollable() -> bool {
    !cfg!(target_os = "linux")
}

/// A change or an event.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(crate) struct Kevent(raw::kevent);

// SAFETY: the only pointer in a `Kevent` is `udata`, which holds a number and is never followed.
unsafe impl Send for Kevent {}
// SAFETY: a `Kevent` is plain data, because its `udata` pointer is never followed.
unsafe impl Sync for Kevent {}

impl Kevent {
    #[inline]
    pub(crate) fn new(fd: RawFd, filter: i32, flags: u32, udata: usize) -> Kevent {
        // SAFETY: zeroes are valid for every field, and right for those that only some systems
        // have, such as FreeBSD's `ext`.
        let mut event: raw::kevent = unsafe { mem::zeroed() };
        event.ident = fd as _;
        event.filter = filter as _;
        event.flags = flags as _;
        event.udata = udata as _;
        Kevent(event)
    }

    /// Sets the filter-specific flags and data.
    pub(crate) fn with(mut self, fflags: u32, data: i64) -> Kevent {
        (self.0.fflags, self.0.data) = (fflags, data as _);
        self
    }

    #[inline]
    pub(crate) fn fd(&self) -> RawFd {
        self.0.ident as _
    }

    #[inline]
    pub(crate) fn filter(&self) -> i32 {
        self.0.filter as _
    }

    #[inline]
    pub(crate) fn flags(&self) -> u32 {
        self.0.flags as _
    }

    pub(crate) fn data(&self) -> i64 {
        self.0.data as _
    }

    pub(crate) fn udata(&self) -> usize {
        self.0.udata as _
    }
}

pub(crate) fn kqueue() -> io::Result<RawFd> {
    // SAFETY: the call takes no argument.
    check(unsafe { raw::kqueue() })
}

/// Calls `kevent`, and returns how many entries the kernel wrote at the start of `events`.
#[inline]
pub(crate) fn kevent(
    queue: RawFd,
    changes: &[Kevent],
    events: &mut [Kevent],
    timeout: Option<Duration>,
) -> io::Result<usize> {
    let spec = timeout.map(|timeout| {
        // SAFETY: a timespec is integers, with padding on some targets, so zeroes are valid.
        let mut spec: libc::timespec = unsafe { mem::zeroed() };
        spec.tv_sec = timeout.as_secs() as _;
        spec.tv_nsec = timeout.subsec_nanos() as _;
        spec
    });
    let spec = spec.as_ref().map_or(ptr::null(), ptr::from_ref);
    // The counts are `size_t` on NetBSD and `int` elsewhere.
    let [count, room] = [changes.len(), events.len()].map(|len| len.min(c_int::MAX as usize) as _);
    let (changes, events) = (changes.as_ptr().cast(), events.as_mut_ptr().cast());
    // SAFETY: a `Kevent` is a `kevent`, the counts are within the slices, and the timeout is null
    // or outlives the call.
    check(unsafe { raw::kevent(queue, changes, count, events, room, spec) }).map(|n| n as usize)
}

/// Calls `poll` through libc. nix's `PollFd` borrows its descriptor, so the fallback could not keep
/// such entries between calls.
pub(crate) fn poll(entries: &mut [libc::pollfd], timeout: Option<Duration>) -> io::Result<()> {
    let millis = ae_core::backend::timeout_millis(timeout);
    // SAFETY: the pointer and the count come from the same slice.
    check(unsafe { libc::poll(entries.as_mut_ptr(), entries.len() as _, millis) }).map(drop)
}

/// Waits for a set of readers and a set of writers, which may be of any size. The `select` of libc
/// and of nix stops at `FD_SETSIZE`, so this calls the variant that `_DARWIN_UNLIMITED_SELECT`
/// picks in C.
#[cfg(target_os = "macos")]
pub(crate) fn select([read, write]: [&mut [u32]; 2], timeout: Option<Duration>) -> io::Result<()> {
    unsafe extern "C" {
        #[link_name = "select$DARWIN_EXTSN"]
        fn unlimited_select(
            end: c_int,
            read: *mut u32,
            write: *mut u32,
            error: *mut u32,
            timeout: *mut libc::timeval,
        ) -> c_int;
    }
    let end = (32 * read.len().min(write.len())).min(c_int::MAX as usize) as c_int;
    let mut time = timeout.map(|timeout| {
        let micros = timeout.as_nanos().div_ceil(1000);
        libc::timeval { tv_sec: (micros / 1_000_000) as _, tv_usec: (micros % 1_000_000) as _ }
    });
    let time = time.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
    let (read, write) = (read.as_mut_ptr(), write.as_mut_ptr());
    // SAFETY: both sets have `end` bits, in words of the size that macOS uses, and the timeout is
    // null or outlives the call.
    check(unsafe { unlimited_select(end, read, write, ptr::null_mut(), time) }).map(drop)
}

/// Always fails, because the fallback calls `select` only on macOS.
#[cfg(not(target_os = "macos"))]
pub(crate) fn select(_: [&mut [u32]; 2], _: Option<Duration>) -> io::Result<()> {
    Err(io::Error::from_raw_os_error(libc::ENOSYS))
}

/// # Safety
///
/// `queue` came from [`kqueue`] in this process, and is not used again.
pub(crate) unsafe fn close(queue: RawFd) {
    _ = nix::unistd::close(queue);
}

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
