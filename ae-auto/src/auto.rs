//! The backend that forwards every call to the backend chosen at run time.

use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;
use std::{fmt, io};

use ae_core::backend::{Completions, Fired, Watch};
use ae_core::{ApiState, Mask};

use crate::choice::CANDIDATES;
use crate::{Builder, PassedOver};

/// A backend that is picked at run time. Its [`name`](ApiState::name) is that of the one picked.
pub struct Auto {
    pub(crate) chosen: Box<dyn ApiState>,
    pub(crate) passed_over: Vec<PassedOver>,
}

impl Auto {
    /// Makes the backend called `name`, whatever `AE_BACKEND` says. If `name` is a single backend
    /// that does not work, there is no fallback.
    ///
    /// The name is one of [`names`](Self::names), or `auto` for the best that works, in any letter
    /// case. `io_uring` means `uring`. A list such as `uring,epoll` takes the first that works.
    ///
    /// ```
    /// use ae_auto::{Auto, EventLoop};
    ///
    /// let el = EventLoop::<()>::with_backend(Auto::named("select")?);
    /// assert_eq!(el.backend_name(), "select");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the name is unknown, in which case the message lists the known ones, or if the system
    /// lacks or refuses that backend.
    pub fn named(name: &str) -> io::Result<Auto> {
        Auto::builder().name(name).build()
    }

    /// A builder with the default settings for choosing a backend.
    pub fn builder() -> Builder {
        Builder::default()
    }

    /// The backends that this system may have, best first.
    pub fn names() -> impl Iterator<Item = &'static str> {
        CANDIDATES.iter().map(|candidate| candidate.name)
    }

    /// The backends that were not chosen, each with the reason.
    pub fn passed_over(&self) -> &[PassedOver] {
        &self.passed_over
    }
}

impl ApiState for Auto {
    fn create() -> io::Result<Auto> {
        Auto::builder().build()
    }

    fn name(&self) -> &'static str {
        self.chosen.name()
    }

    fn resize(&mut self, set_size: usize) -> io::Result<()> {
        self.chosen.resize(set_size)
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        // SAFETY: the chosen backend's method has the same contract, which the caller upholds.
        unsafe { self.chosen.add_event(fd, old, new) }
    }

    unsafe fn add_event_again(&mut self, fd: RawFd, new: Mask) -> io::Result<Watch> {
        // SAFETY: the chosen backend's method has the same contract, which the caller upholds.
        unsafe { self.chosen.add_event_again(fd, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        self.chosen.del_event(fd, old)
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.chosen.poll(timeout, fired)
    }

    fn capacity(&self) -> usize {
        self.chosen.capacity()
    }

    fn arms_on_polling_thread(&self) -> bool {
        self.chosen.arms_on_polling_thread()
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        self.chosen.embed_fd()
    }

    fn completions(&mut self) -> Option<&mut dyn Completions> {
        self.chosen.completions()
    }

    fn degraded(&self) -> Option<&str> {
        self.chosen.degraded()
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        // SAFETY: the chosen backend's method has the same contract, which the caller upholds.
        unsafe { self.chosen.after_fork(watched) }
    }
}

impl fmt::Debug for Auto {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Auto")
            .field("chosen", &self.name())
            .field("passed_over", &self.passed_over)
            .finish()
    }
}
