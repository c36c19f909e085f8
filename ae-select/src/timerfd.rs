//! A timerfd that ends a sleep on time even if the process was stopped during the sleep.
//!
//! When a stopped process continues, Linux restarts `select` and `ppoll` with the time that was
//! left at the stop (`poll_select_finish` in `fs/select.c`). A timerfd keeps counting meanwhile.

use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, RawFd};
use std::time::Duration;

use ae_core::Time;
use ae_core::backend::above_stdio;
use nix::sys::select::FD_SETSIZE;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

/// The timerfd is armed to expire this long after the deadline, and is not re-armed while its
/// expiry is within twice this long after the deadline. So repeated sleeps towards one deadline
/// share one `timerfd_settime`. A sleep that is no longer than this does not use the timerfd.
const SLACK: Duration = Duration::from_millis(1);

pub(crate) struct DeadlineTimer {
    timer: TimerFd,
    /// When the timerfd will expire, or `None` if that is unknown.
    expires_at: Option<Time>,
}

impl DeadlineTimer {
    /// Returns `None` if there is no timerfd that `select` can watch. Stopping the process then
    /// makes timers late. That is better than failing, because this backend is the last resort.
    pub(crate) fn new() -> Option<DeadlineTimer> {
        let mut timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC).ok()?;
        if timer.as_fd().as_raw_fd() <= 2 {
            // A `TimerFd` cannot be turned into an `OwnedFd`, so move a duplicate above 2 instead.
            let moved = timer.as_fd().try_clone_to_owned().and_then(above_stdio).ok()?;
            // SAFETY: `moved` is a timerfd, and `into_raw_fd` gives up the only ownership of it.
            timer = unsafe { TimerFd::from_raw_fd(moved.into_raw_fd()) };
        }
        let fits = (timer.as_fd().as_raw_fd() as usize) < FD_SETSIZE;
        fits.then_some(DeadlineTimer { timer, expires_at: None })
    }

    /// Arms the timerfd to become readable just after `timeout`, and returns its descriptor.
    /// Returns `None` if the sleep is too short to need the timerfd, or if arming fails.
    pub(crate) fn arm(&mut self, timeout: Duration) -> Option<RawFd> {
        if timeout <= SLACK {
            return None;
        }
        let deadline = Time::now() + timeout;
        if !self.expires_at.is_some_and(|at| (deadline..deadline + 2 * SLACK).contains(&at)) {
            self.expires_at = None;
            // Arming a timerfd also clears an earlier expiry that was never read.
            let expiration = Expiration::OneShot((timeout + SLACK).into());
            self.timer.set(expiration, TimerSetTimeFlags::empty()).ok()?;
            self.expires_at = Some(deadline + SLACK);
        }
        Some(self.timer.as_fd().as_raw_fd())
    }

    /// Makes the next sleep re-arm the timerfd. Another process that shares the timerfd after a
    /// fork may have made it expire early.
    pub(crate) fn invalidate(&mut self) {
        self.expires_at = None;
    }
}
