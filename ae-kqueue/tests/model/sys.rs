//! The functions of the backend's `sys` module, on a model of the kernel that uses real
//! descriptors.
//!
//! A queue belongs to the thread that made it. The model therefore needs no lock, and the tests can
//! fork freely. The model notices a close at the next call, when the descriptor number no longer
//! leads to the same inode.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use libc::{POLLERR, POLLHUP, POLLIN, POLLNVAL, POLLOUT, pollfd};

use super::System;
use super::filter::Class;
use super::kernel::Queue;

pub(crate) const EVFILT_READ: i32 = -1;
pub(crate) const EVFILT_WRITE: i32 = -2;
pub(crate) const EVFILT_TIMER: i32 = -7;
pub(crate) const EV_ADD: u32 = 0x1;
pub(crate) const EV_DELETE: u32 = 0x2;
pub(crate) const EV_ENABLE: u32 = 0x4;
pub(crate) const EV_ONESHOT: u32 = 0x10;
pub(crate) const EV_RECEIPT: u32 = 0x40;
pub(crate) const EV_ERROR: u32 = 0x4000;
pub(crate) const EV_EOF: u32 = 0x8000;
pub(crate) const NOTE_LOWAT: u32 = 0x1;

/// A fault injector. It is called at each step that can fail, with whether the step is a wait, and
/// returns the `errno` to fail the step with, if any.
type Fault = Box<dyn Fn(bool) -> Option<i32>>;

thread_local! {
    pub(crate) static FAULT: RefCell<Option<Fault>> = const { RefCell::new(None) };
    pub(crate) static SYSTEM: Cell<System> = const { Cell::new(System::FreeBsd) };
    /// Adding a filter of this type fails with `ENOMEM`.
    pub(crate) static NO_MEMORY_FOR: Cell<Option<i32>> = const { Cell::new(None) };
    /// A descriptor that poses as a device whose driver has no filters. By naming a socket here, a
    /// test gets such a device that can block, and controls when the device is ready.
    pub(crate) static PLAIN_DEVICE: Cell<Option<RawFd>> = const { Cell::new(None) };
    /// Lets the backend give out the queue's descriptor. Only the model's `poll` and `select` can
    /// wait for that descriptor, so a test that sets this flag has to use them.
    pub(crate) static POLLABLE: Cell<bool> = const { Cell::new(false) };
    /// How often `kevent` was called.
    pub(crate) static CALLS: Cell<usize> = const { Cell::new(0) };
    static QUEUES: RefCell<Vec<Queue>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn fault(is_wait: bool) -> Result<(), i32> {
    FAULT.with_borrow(|fault| fault.as_ref()?(is_wait)).map_or(Ok(()), Err)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Kevent {
    pub(super) fd: RawFd,
    pub(super) filter: i32,
    pub(super) flags: u32,
    pub(super) fflags: u32,
    pub(super) data: i64,
    pub(super) udata: usize,
}

impl Kevent {
    pub(crate) fn new(fd: RawFd, filter: i32, flags: u32, udata: usize) -> Kevent {
        Kevent { fd, filter, flags, fflags: 0, data: 0, udata }
    }

    pub(crate) fn with(self, fflags: u32, data: i64) -> Kevent {
        Kevent { fflags, data, ..self }
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.fd
    }

    pub(crate) fn filter(&self) -> i32 {
        self.filter
    }

    pub(crate) fn flags(&self) -> u32 {
        self.flags
    }

    pub(crate) fn data(&self) -> i64 {
        self.data
    }

    pub(crate) fn udata(&self) -> usize {
        self.udata
    }
}

pub(crate) fn is_macos() -> bool {
    SYSTEM.get() == System::MacOs
}

pub(crate) fn is_netbsd() -> bool {
    SYSTEM.get() == System::NetBsd
}

pub(crate) fn is_openbsd() -> bool {
    SYSTEM.get() == System::OpenBsd
}

pub(crate) fn is_pollable() -> bool {
    POLLABLE.get()
}

pub(crate) fn fstat(fd: BorrowedFd) -> nix::Result<libc::stat> {
    let mut file = nix::sys::stat::fstat(fd)?;
    match Class::of(fd.as_raw_fd(), &file, SYSTEM.get()) {
        Class::Pipe if SYSTEM.get().pipes_have_no_device() => file.st_dev = 0,
        Class::PlainDevice => file.st_mode = libc::S_IFCHR,
        _ => {}
    }
    Ok(file)
}

pub(crate) fn kqueue() -> io::Result<RawFd> {
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    extern "C" fn in_child() {
        for queue in QUEUES.take() {
            // SAFETY: the model owns the descriptor, and a child does not inherit a queue.
            unsafe { libc::close(queue.fd) };
        }
    }
    if !REGISTERED.load(SeqCst) {
        // SAFETY: the handler touches only what belongs to the thread that forked.
        assert_eq!(unsafe { libc::pthread_atfork(None, None, Some(in_child)) }, 0);
        REGISTERED.store(true, SeqCst);
    }
    fault(false).map_err(io::Error::from_raw_os_error)?;
    // The eventfd only occupies a descriptor number. Like a real queue, it does not start out
    // close-on-exec.
    // SAFETY: the call takes no pointer.
    let fd = unsafe { libc::eventfd(0, 0) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    QUEUES.with_borrow_mut(|queues| queues.push(Queue::new(fd, SYSTEM.get())));
    Ok(fd)
}

pub(crate) fn kevent(
    queue: RawFd,
    changes: &[Kevent],
    events: &mut [Kevent],
    timeout: Option<Duration>,
) -> io::Result<usize> {
    CALLS.set(CALLS.get() + 1);
    fault(false).map_err(io::Error::from_raw_os_error)?;
    QUEUES.with_borrow_mut(|queues| match queues.iter_mut().find(|other| other.fd == queue) {
        Some(queue) => queue.kevent(changes, events, timeout),
        None => Err(io::Error::from_raw_os_error(libc::EBADF)),
    })
}

/// Waits for `entries`, of which the first is a queue.
fn wait(entries: &mut [pollfd], timeout: Option<Duration>, macos: bool) -> io::Result<()> {
    fault(false).map_err(io::Error::from_raw_os_error)?;
    QUEUES.with_borrow_mut(|queues| {
        let (first, others) = entries.split_first_mut().unwrap();
        let queue = queues.iter_mut().find(|queue| queue.fd == first.fd).expect("not a queue");
        // macOS builds `poll` on the same filters as `kevent`, so the fallback must not use it
        // there.
        assert_eq!(queue.system == System::MacOs, macos, "macOS needs select, and the rest poll");
        first.revents = if queue.sleep(others, timeout)? { POLLIN } else { 0 };
        Ok(())
    })
}

pub(crate) fn poll(entries: &mut [pollfd], timeout: Option<Duration>) -> io::Result<()> {
    wait(entries, timeout, false)
}

/// Models the `select` of macOS. Unlike the filters, it sees a named FIFO's end of file, because
/// `fifo_select` asks the sockets inside the FIFO.
pub(crate) fn select(sets: [&mut [u32]; 2], timeout: Option<Duration>) -> io::Result<()> {
    let mut entries = Vec::new();
    for (set, events) in sets.iter().zip([POLLIN, POLLOUT]) {
        let members = (0..32 * set.len()).filter(|fd| set[fd / 32] & 1 << (fd % 32) != 0);
        entries.extend(members.map(|fd| pollfd { fd: fd as RawFd, events, revents: 0 }));
    }
    entries.sort_by_key(|entry| !QUEUES.with_borrow(|all| all.iter().any(|q| q.fd == entry.fd)));
    wait(&mut entries, timeout, true)?;
    if entries.iter().any(|entry| entry.revents & POLLNVAL != 0) {
        return Err(io::Error::from_raw_os_error(libc::EBADF));
    }
    for entry in entries.iter().filter(|e| e.revents & (e.events | POLLHUP | POLLERR) == 0) {
        sets[usize::from(entry.events == POLLOUT)][entry.fd as usize / 32] &=
            !(1 << (entry.fd % 32));
    }
    Ok(())
}

/// # Safety
///
/// `queue` came from [`kqueue`] in this process, and is not used again.
pub(crate) unsafe fn close(queue: RawFd) {
    QUEUES.with_borrow_mut(|queues| queues.retain(|other| other.fd != queue));
    // SAFETY: the caller owns `queue`, and does not use it again.
    unsafe { libc::close(queue) };
}
