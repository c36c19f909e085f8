//! A backend wrapper that forwards every call, records calls, and can inject errors.

use std::cell::Cell;
use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use ae_core::backend::{Completions, Fired, Watch};
use ae_core::{ApiState, Mask, Time};

#[derive(Default)]
pub(crate) struct Spy {
    pub(crate) polls: Cell<usize>,
    /// The timeout of the last poll.
    pub(crate) timeout: Cell<Option<Duration>>,
    /// Each `add_event` and `del_event`, as the interest before and after.
    pub(crate) changes: Cell<Vec<(Mask, Mask)>>,
    /// An `errno` for the next `poll` or `add_event` to fail with.
    pub(crate) fail_next: Cell<Option<i32>>,
    /// The current time and the step of a fake clock, which replaces the backend's clock if set.
    stepped_clock: Cell<Option<(Time, Duration)>>,
}

impl Spy {
    pub(super) fn wrap(self: &Rc<Self>, backend: Box<dyn ApiState>) -> Box<dyn ApiState> {
        Box::new(Spied(backend, Rc::clone(self)))
    }

    /// Replaces the backend's clock with a fake that advances only in polls: by the timeout if the
    /// poll timed out, and always by at least `step`.
    pub(crate) fn step_clock(&self, start: Time, step: Duration) {
        self.stepped_clock.set(Some((start, step)));
    }

    fn fault(&self) -> io::Result<()> {
        self.fail_next.take().map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }

    fn record(&self, old: Mask, new: Mask) {
        let mut changes = self.changes.take();
        changes.push((old, new));
        self.changes.set(changes);
    }
}

struct Spied(Box<dyn ApiState>, Rc<Spy>);

impl ApiState for Spied {
    fn create() -> io::Result<Self> {
        Err(io::Error::other("a spy needs a backend to wrap"))
    }

    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn resize(&mut self, set_size: usize) -> io::Result<()> {
        self.0.resize(set_size)
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        self.1.fault()?;
        self.1.record(old, new);
        // SAFETY: the caller upholds the contract of `add_event`, whose arguments are unchanged.
        unsafe { self.0.add_event(fd, old, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        self.1.record(old, Mask::NONE);
        self.0.del_event(fd, old)
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.1.fault()?;
        self.1.polls.set(self.1.polls.get() + 1);
        self.1.timeout.set(timeout);
        self.0.poll(timeout, fired)?;
        if let Some((now, step)) = self.1.stepped_clock.get() {
            let slept = timeout.filter(|_| fired.is_empty()).unwrap_or_default();
            self.1.step_clock(now + slept.max(step), step);
        }
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.0.capacity()
    }

    fn arms_on_polling_thread(&self) -> bool {
        self.0.arms_on_polling_thread()
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        // SAFETY: the caller upholds the contract of `after_fork`, whose arguments are unchanged.
        unsafe { self.0.after_fork(watched) }
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        self.0.embed_fd()
    }

    fn completions(&mut self) -> Option<&mut dyn Completions> {
        self.0.completions()
    }

    fn now(&self) -> Time {
        self.1.stepped_clock.get().map_or_else(|| self.0.now(), |(now, _)| now)
    }

    fn sleep(&mut self, duration: Duration) {
        self.0.sleep(duration);
    }
}
