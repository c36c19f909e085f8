//! A model of the calls on event ports, with real descriptors under it. It follows illumos's
//! port_associate(3C) and port_get(3C), the kernel's `port.c`, and libc's `event_port.c`.
//!
//! A port belongs to the thread that made it. That takes no lock, so the suite can fork freely.

use std::cell::{Cell, RefCell};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, ppoll};

use super::event::Event;
use super::kernel::{KernelPort, ask_driver};

/// The shortest sleep (`cv_waituntil_sig`), on a kernel with 1,000 clock ticks a second.
const TICK: Duration = Duration::from_millis(1);

/// Whose habits the model has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum System {
    Illumos,
    /// Its source is closed. APR and libev report that events can come with EINTR, and that the
    /// count may not be updated then. Nothing is assumed about its clock tick.
    Solaris,
}

/// A driver that Linux has no counterpart for.
#[derive(Clone, Copy)]
#[allow(dead_code, reason = "only the traps use it")]
pub(crate) enum Driver {
    Fails(Errno),
    Says(PollFlags),
}

/// Hears of each step that can fail, and whether it is a wait. Returns an error to fail it with.
type Fault = Box<dyn Fn(bool) -> Option<i32>>;
/// Runs in the place of a sleep, and returns the error that ends it.
type Wakeup = Box<dyn FnOnce() -> Errno>;

thread_local! {
    pub(crate) static FAULT: RefCell<Option<Fault>> = const { RefCell::new(None) };
    pub(crate) static NEXT_SLEEP: Cell<Option<Wakeup>> = const { Cell::new(None) };
    pub(crate) static SYSTEM: Cell<System> = const { Cell::new(System::Illumos) };
    pub(crate) static DRIVER: Cell<Option<(RawFd, Driver)>> = const { Cell::new(None) };
    /// The resource controls. A port keeps the limit on events that it was created under.
    pub(crate) static MAX_PORT_EVENTS: Cell<usize> = const { Cell::new(65_536) };
    pub(crate) static MAX_PORT_IDS: Cell<usize> = const { Cell::new(8192) };
    /// How many calls were made.
    pub(crate) static CALLS: Cell<usize> = const { Cell::new(0) };
    static PORTS: RefCell<Vec<KernelPort>> = const { RefCell::new(Vec::new()) };
}

fn fault(is_wait: bool) -> nix::Result<()> {
    let errno = FAULT.with_borrow(|fault| fault.as_ref()?(is_wait));
    errno.map_or(Ok(()), |errno| Err(Errno::from_raw(errno)))
}

fn enter() -> nix::Result<()> {
    CALLS.set(CALLS.get() + 1);
    fault(false)
}

/// The kernel looks a port up by the number that it was created with when the first descriptor is
/// associated (`port_associate_ksource`). The model knows a port by no other number at any time.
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
    enter()?;
    if PORTS.with_borrow(Vec::len) >= MAX_PORT_IDS.get() {
        return Err(Errno::EAGAIN);
    }
    let port = KernelPort::new(SYSTEM.get())?;
    let fd = PortFd(port.number());
    PORTS.with_borrow_mut(|ports| ports.push(port));
    Ok(fd)
}

pub(crate) fn port_associate(port: BorrowedFd<'_>, fd: RawFd, flags: PollFlags) -> nix::Result<()> {
    enter()?;
    with_port(port, |port| port.associate(fd, flags))
}

pub(crate) fn port_dissociate(port: BorrowedFd<'_>, fd: RawFd) -> nix::Result<()> {
    enter()?;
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

/// Does what a `dup` of the port and a `close` of the duplicate would, which the model cannot see.
#[allow(dead_code, reason = "only the traps use it")]
pub(crate) fn close_duplicate(port: BorrowedFd<'_>) {
    let closed = with_port(port, |port| {
        port.close();
        Ok(())
    });
    closed.unwrap();
}

/// The kernel queues an event at the moment of the wakeup, and the model only when it gets to run.
/// A test calls this where the difference matters.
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
    enter()?;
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
        // `port_getn` sleeps until a deadline, so a stop of the process counts. On Linux that is true
        // of `poll` and not of `ppoll`, which therefore gets only the last millisecond.
        let whole = left.map(|left| PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX));
        if let Some(whole) = whole.filter(|&whole| whole != PollTimeout::ZERO) {
            nix::poll::poll(request, whole)?;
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
    enter()?;
    let mut count = 0;
    for request in requests {
        let flags = ask_driver(request.as_fd().as_raw_fd(), request.events())?;
        // SAFETY: a `PollFd` is a transparent wrapper of a `pollfd`, with no setter for this field.
        unsafe { (*std::ptr::from_mut(request).cast::<libc::pollfd>()).revents = flags.bits() };
        count += i32::from(!flags.is_empty());
    }
    Ok(count)
}
