//! A real backend on a virtual clock, so that a script never sleeps and its timers are exact.

use std::cell::Cell;
use std::io;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask, Time};

/// What the loop asked of one poll, and what the backend answered.
pub(super) struct Poll {
    pub(super) timeout: Option<Duration>,
    pub(super) fired: Vec<(RawFd, Mask)>,
}

/// The state of [`Clocked`] that the script can reach while the loop owns the backend.
pub(super) struct Shared {
    pub(super) now: Cell<Time>,
    /// The latest poll, until the model has checked it.
    pub(super) poll: Cell<Option<Poll>>,
}

impl Shared {
    pub(super) fn advance(&self, by: Duration) {
        self.now.set(self.now.get() + by);
    }
}

pub(super) struct Clocked(pub(super) Box<dyn ApiState>, pub(super) Rc<Shared>);

impl ApiState for Clocked {
    fn create() -> io::Result<Self> {
        Err(io::Error::other("a virtual clock needs a backend to wrap"))
    }

    fn name(&self) -> &'static str {
        self.0.name()
    }

    fn resize(&mut self, set_size: usize) -> io::Result<()> {
        self.0.resize(set_size)
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        // SAFETY: the caller upholds the contract of `add_event`, whose arguments are unchanged.
        unsafe { self.0.add_event(fd, old, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        self.0.del_event(fd, old)
    }

    /// Never blocks, since nothing can become ready while a script waits. If nothing is ready, the
    /// clock jumps by the timeout. A poll without a timeout returns at once, as if interrupted.
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.0.poll(Some(Duration::ZERO), fired)?;
        if fired.is_empty() {
            self.1.advance(timeout.unwrap_or_default());
        }
        let earlier = self.1.poll.replace(Some(Poll { timeout, fired: fired.iter().collect() }));
        require!(earlier.is_none(), "one turn polled twice");
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.0.capacity()
    }

    fn arms_on_polling_thread(&self) -> bool {
        self.0.arms_on_polling_thread()
    }

    fn now(&self) -> Time {
        self.1.now.get()
    }

    fn sleep(&mut self, duration: Duration) {
        self.1.advance(duration);
    }
}
