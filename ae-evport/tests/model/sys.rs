//! A model of the calls on event ports, with real descriptors under it. It follows illumos's
//! port_associate(3C) and port_get(3C), the kernel's `port.c`, and libc's `event_port.c`.
//!
//! A port belongs to the thread that made it. The model therefore needs no lock, and the tests can
//! fork freely.

use std::cell::{Cell, RefCell};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, ppoll};

use super::event::Event;
use super::kernel::{KernelPort, poll_driver};

/// The shortest sleep (`cv_waituntil_sig`), on a kernel with 1,000 clock ticks a second.
const TICK: Duration = Duration::from_millis(1);

/// The system whose kernel the model imitates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum System {
    Illumos,
    /// The source of Solaris is closed. APR and libev report that events can come with `EINTR`, and
    /// that the count may not be updated then. The model assumes nothing about its clock tick.
    Solaris,
}

/// A driver that Linux has no counterpart for.
#[derive(Clone, Copy)]
#[allow(dead_code, reason = "only the traps use it")]
pub(crate) enum Driver {
    Fails(Errno),
    Says(PollFlags),
}

/// A fault injector. It is called at each step that can fail, with whether the step is a wait, and
/// returns the `errno` to fail the step with, if any.
type Fault = Box<dyn Fn(bool) -> Option<i32>>;
/// A function that runs in place of a sleep, and returns the error that ends the sleep.
type Wakeup = Box<dyn FnOnce() -> Errno>;

thread_local! {
    pub(crate) static FAULT: RefCell<Option<Fault>> = const { RefCell::new(None) };
    pub(crate) static NEXT_SLEEP: Cell<Option<Wakeup>> = const { Cell::new(None) };
    pub(crate) static SYSTEM: Cell<System> = const { Cell::new(System::Illumos) };
    pub(crate) static DRIVER: Cell<Option<(RawFd, Driver)>> = const { Cell::new(None) };
    /// The resource controls. A port keeps the limit on events that it was created under.
    pub(crate) static MAX_PORT_EVENTS: Cell<usize> = const { Cell::new(65_536) };
    pub(crate) static MAX_PORT_IDS: Cell<usize> = const { Cell::new(8192) };
    /// How many system calls the backend has made on the model.
    pub(crate) static CALLS: Cell<usize> = const { Cell::new(0) };
    static PORTS: RefCell<Vec<KernelPort>> = const { RefCell::new(Vec::new()) };
}

fn fault(is_wait: bool) -> nix::Result<()> {
    let errno = FAULT.with_borrow(|fault| fault.as_ref()?(is_wait));
    errno.map_or(Ok(()), |errno| Err(Errno::from_raw(errno)))
}

fn begin_call() -> nix::Result<()> {
    CALLS.set(CALLS.get() + 1);
    fault(false)
}

/// Runs `call` on the port with this descriptor number. The kernel looks a port up by its original
/// number when the first descriptor is associated (`port_associate_ksource`). The model is
/// stricter, and knows a port only by its original number in every call.
fn with_port<T>(
    port: BorrowedFd<'_>,
    call: impl FnOnce(&mut KernelPort) -> nix::Result<T>,
) -> nix::Result<T> {
    PORTS.with_borrow_mut(|ports| {
        call(ports.iter_mut().find(|p| p.number() == port.as_raw_fd()).ok_or(Errno::EBADF)?)
    })
}

#[derive(Debug)]
pub(crate) struct PortFd(RawFd);

impl AsFd for PortFd {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the port stays in `PORTS`, and so open, until `self` is dropped.
        unsafe { BorrowedFd::borrow_raw(self.0) }
    }
}

impl Drop for PortFd {
    fn drop(&mut self) {
        PORTS.with_borrow_mut(|ports| ports.retain(|port| port.number() != self.0));
    }
}

pub(crate) fn port_create() -> nix::Result<PortFd> {
    begin_call()?;
    if PORTS.with_borrow(Vec::len) >= MAX_PORT_IDS.get() {
        return Err(Errno::EAGAIN);
    }
    let port = KernelPort::new(SYSTEM.get())?;
    let fd = PortFd(port.number());
    PORTS.with_borrow_mut(|ports| ports.push(port));
    Ok(fd)
}

pub(crate) fn port_associate(port: BorrowedFd<'_>, fd: RawFd, flags: PollFlags) -> nix::Result<()> {
    begin_call()?;
    with_port(port, |port| port.associate(fd, flags))
}

pub(crate) fn port_dissociate(port: BorrowedFd<'_>, fd: RawFd) -> nix::Result<()> {
    begin_call()?;
    with_port(port, |port| port.dissociate(fd))
}

/// `port_send`, which queues an event of `PORT_SOURCE_USER`.
#[allow(dead_code, reason = "only the traps use it")]
pub(crate) fn port_send(port: BorrowedFd<'_>) {
    let event = Event { events: 1, source: 3, ..Event::default() };
    let sent = with_port(port, |port| {
        port.queue.push_back(event);
        Ok(())
    });
    sent.unwrap();
}

/// Has the effect of a `dup` of the port and a `close` of the duplicate. The model cannot see those
/// two calls when a test really makes them.
#[allow(dead_code, reason = "only the traps use it")]
pub(crate) fn close_duplicate(port: BorrowedFd<'_>) {
    let closed = with_port(port, |port| {
        port.close();
        Ok(())
    });
    closed.unwrap();
}

/// Queues the events of all wakeups so far. The kernel queues an event at the moment of the wakeup,
/// but the model only when it is called. A test calls this where the difference matters.
#[allow(dead_code, reason = "only the traps use it")]
pub(crate) fn catch_up() {
    PORTS.with_borrow_mut(|ports| ports.iter_mut().for_each(KernelPort::catch_up));
}

pub(crate) fn port_getn(
    port: BorrowedFd<'_>,
    events: &mut [Event],
    nget: &mut u32,
    timeout: Option<Duration>,
) -> nix::Result<()> {
    begin_call()?;
    with_port(port, |port| {
        port.catch_up();
        if events.is_empty() {
            *nget = port.queue.len() as u32;
            return Ok(());
        }
        match *nget as usize {
            0 => return Ok(()),
            wanted if wanted > events.len() => return Err(Errno::EINVAL),
            _ => {}
        }
        // A zero timeout is a success even with no event, and is never interrupted.
        let result = match timeout {
            Some(Duration::ZERO) => Ok(()),
            _ => sleep(port, *nget as usize, timeout),
        };
        // An event can be queued between the end of the sleep and the thread's running again.
        port.catch_up();
        match result {
            Ok(()) | Err(Errno::ETIME) => *nget = port.retrieve(events),
            Err(Errno::EINTR) if port.system == System::Solaris => _ = port.retrieve(events),
            Err(_) => {}
        }
        result
    })
}

fn sleep(port: &mut KernelPort, wanted: usize, timeout: Option<Duration>) -> nix::Result<()> {
    let shortest = if port.system == System::Illumos { TICK } else { Duration::ZERO };
    let deadline = timeout.map(|timeout| Instant::now() + timeout.max(shortest));
    while port.queue.len() < wanted {
        fault(true)?;
        if let Some(wakeup) = NEXT_SLEEP.take() {
            return Err(wakeup());
        }
        let left = deadline.map(|end| end.saturating_duration_since(Instant::now()));
        let request = &mut [PollFd::new(port.epoll.0.as_fd(), PollFlags::POLLIN)];
        // `port_getn` counts the time for which the process is stopped. Linux's `poll` does too but
        // its `ppoll` does not, so `ppoll` sleeps only the last fraction of a millisecond.
        let whole_millis = left.map(|left| PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX));
        if let Some(whole_millis) =
            whole_millis.filter(|&whole_millis| whole_millis != PollTimeout::ZERO)
        {
            nix::poll::poll(request, whole_millis)?;
        } else if ppoll(request, left.map(Into::into), None)? == 0 {
            return Err(Errno::ETIME);
        }
        port.catch_up();
    }
    Ok(())
}

/// `poll(2)` without a wait, which asks the same drivers as an association does.
pub(crate) fn poll(requests: &mut [PollFd<'_>], timeout: PollTimeout) -> nix::Result<i32> {
    assert_eq!(timeout, PollTimeout::ZERO, "the model's poll does not wait");
    begin_call()?;
    let mut count = 0;
    for request in requests {
        let flags = poll_driver(request.as_fd().as_raw_fd(), request.events())?;
        // SAFETY: a `PollFd` is a transparent wrapper of a `pollfd`. nix has no setter for
        // `revents`.
        unsafe { (*std::ptr::from_mut(request).cast::<libc::pollfd>()).revents = flags.bits() };
        count += i32::from(!flags.is_empty());
    }
    Ok(count)
}
