//! The contract between the loop and a multiplexer.
//!
//! A backend only makes system calls. The loop takes care of handlers and their order, timers,
//! batching and stale events. `ae-testkit` checks a backend against every rule here.

mod boxed;
mod completions;
mod descriptor;
mod fired;
mod timeout;

use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;

pub use completions::Completions;
pub use descriptor::above_stdio;
pub use fired::Fired;
pub(crate) use timeout::timespec;
pub use timeout::{MAX_WAIT, timeout_millis};

pub use crate::fork::Process;
use crate::{Mask, Time};

/// A multiplexer. `Drop` takes the place of `aeApiFree`.
///
/// # What every backend promises
///
/// - A call that fails changes nothing.
/// - The backend's own descriptors are close-on-exec, and [above 2](above_stdio).
/// - Dropping the backend releases everything, without a `del_event` for what is still watched.
///   Dropping the backend in a forked child does not affect the parent.
///
/// # What the loop promises
///
/// - A mask holds only [`Mask::READABLE`] and [`Mask::WRITABLE`].
/// - `old` is the last mask that the backend accepted for the descriptor, or empty.
/// - A descriptor is at least zero and below [`capacity`](Self::capacity).
/// - A method that a later version adds has a default.
///
/// # Errors
///
/// A method returns the system's error. The loop adds what it was doing, and on which descriptor.
#[doc(alias = "aeApiState")]
pub trait ApiState: 'static {
    /// Makes a backend that watches nothing.
    #[doc(alias = "aeApiCreate")]
    fn create() -> io::Result<Self>
    where
        Self: Sized;

    /// The multiplexer's name, such as `"epoll"`.
    #[doc(alias = "aeApiName")]
    fn name(&self) -> &'static str;

    /// Tells the backend that every descriptor will be below `set_size` from now on.
    ///
    /// Memory use must depend on the descriptors in use and not on the set size, so most backends
    /// have nothing to do here.
    #[doc(alias = "aeApiResize")]
    fn resize(&mut self, set_size: usize) -> io::Result<()> {
        let _ = set_size;
        Ok(())
    }

    /// Watches `fd` for `new`, which is not empty, in place of `old`.
    ///
    /// When `old` is empty this starts the watch, and a descriptor that cannot be watched must be
    /// refused now. Any other change may be put off until the next [`poll`](Self::poll).
    ///
    /// # Safety
    ///
    /// `fd` must stay open until [`del_event`](Self::del_event) or the backend's drop.
    #[doc(alias = "aeApiAddEvent")]
    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch>;

    /// Starts to watch `fd` for `new`, where the caller takes `fd` to be the connection that it has
    /// just deleted. The backend may skip what [`add_event`](Self::add_event) does to examine a new
    /// descriptor, so a bad one need not be refused now. The loop itself never calls this method.
    ///
    /// # Safety
    ///
    /// As for [`add_event`](Self::add_event).
    unsafe fn add_event_again(&mut self, fd: RawFd, new: Mask) -> io::Result<Watch> {
        // SAFETY: `add_event` has the same contract, which the caller upholds.
        unsafe { self.add_event(fd, Mask::NONE, new) }
    }

    /// Stops watching `fd`. On return the kernel must hold no reference to the file for this
    /// backend, because the caller may close `fd` next.
    ///
    /// C programs close descriptors before they delete them, so a closed `fd` is not an error.
    #[doc(alias = "aeApiDelEvent")]
    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()>;

    /// Waits until a descriptor is ready, and puts each ready one in `fired`, once.
    ///
    /// - Readiness is level-triggered: what is still ready is reported again by the next call.
    /// - A mask holds only directions. An error or a hang-up is readiness in both.
    /// - With nothing ready, the wait lasts for no less than `timeout`, which is at most
    ///   [`MAX_WAIT`], or without limit for `None`.
    /// - With a zero timeout, everything that was ready before the call is reported.
    /// - A signal ends the wait. Return `Ok` or [`io::ErrorKind::Interrupted`].
    #[doc(alias = "aeApiPoll")]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()>;

    /// One more than the highest descriptor that this backend can ever watch.
    fn capacity(&self) -> usize {
        usize::MAX
    }

    /// Whether [`poll`](Self::poll) arms descriptors with one-shot requests that belong to its
    /// thread, as on io_uring. A second thread then cannot cheaply poll in the first one's place, and
    /// a descriptor that has fired is not armed until the next poll.
    fn arms_on_polling_thread(&self) -> bool {
        false
    }

    /// In a forked child, replaces the kernel objects that are shared with the parent, and watches
    /// the descriptors in `watched` again.
    ///
    /// The default suits a backend that keeps nothing in the kernel between polls.
    ///
    /// # Safety
    ///
    /// As for [`add_event`](Self::add_event), for each of `watched`.
    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let _ = watched;
        Ok(())
    }

    /// A descriptor that another loop can watch. After a poll that reported nothing, the descriptor
    /// becomes readable as soon as the next poll would report something.
    ///
    /// The default fails with [`io::ErrorKind::Unsupported`].
    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        let message = format!("{} has no descriptor to watch: use another backend", self.name());
        Err(io::Error::new(io::ErrorKind::Unsupported, message))
    }

    /// Completion I/O, if the backend has it.
    fn completions(&mut self) -> Option<&mut dyn Completions> {
        None
    }

    /// A log message that says which features the backend has lost since it was made, and why.
    ///
    /// A degraded backend still keeps every promise, at a higher cost. io_uring gives up completion
    /// I/O, or its whole ring, when the user's locked memory runs out.
    ///
    /// ```
    /// # use ae_core::{ApiState, EventLoop};
    /// # fn example(el: &EventLoop<(), impl ApiState>) {
    /// if let Some(why) = el.backend().degraded() {
    ///     eprintln!("warning: {why}");
    /// }
    /// # }
    /// ```
    fn degraded(&self) -> Option<&str> {
        None
    }

    /// Whether a script, and not the system, decides what is ready. The loop then does not report the
    /// descriptors of handles, channels and signals by itself, so that a run can be repeated.
    fn is_simulated(&self) -> bool {
        false
    }

    /// Reads the clock that timers run on, which must be monotonic.
    fn now(&self) -> Time {
        Time::now()
    }

    /// Sleeps for `duration` on the clock of [`now`](Self::now). A signal ends the sleep, but a
    /// ready descriptor does not. Only a turn without file events sleeps this way.
    fn sleep(&mut self, duration: Duration) {
        // There is no `nanosleep` in nix, and macOS and OpenBSD have no `clock_nanosleep`.
        // SAFETY: the request is a valid timespec, and the remainder may be null.
        unsafe { libc::nanosleep(&timespec(duration), std::ptr::null_mut()) };
    }
}

/// How a backend took a descriptor that it was asked to start watching.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Watch {
    /// [`ApiState::poll`] will report the descriptor when it is ready.
    Polled,
    /// The multiplexer cannot poll the descriptor, as with a regular file. The backend keeps no
    /// state for the descriptor and gets no further calls about it. The loop treats the descriptor
    /// as ready in every turn.
    AlwaysReady,
}
