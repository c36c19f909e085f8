//! Ending a sleep on time although the process was stopped during it.
//!
//! When a stopped process continues, Linux restarts `select` and `ppoll` with the time that was left
//! at the stop (`poll_select_finish` in `fs/select.c`). A timerfd goes on counting meanwhile.

use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, RawFd};
use std::time::Duration;

use ae_core::Time;
use ae_core::backend::above_stdio;
use nix::sys::select::FD_SETSIZE;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

/// The alarm rings this long after the deadline, give or take as much again. So the many sleeps
/// towards one timer share one setting, and a sleep that is no longer than this needs none.
const SLACK: Duration = Duration::from_millis(1);

pub(crate) struct Alarm {
    timer: TimerFd,
    /// When it is set to ring, if that is known.
    rings_at: Option<Time>,
}

impl Alarm {
    /// `None` if there is no timerfd that `select` can watch. A stop then makes timers late, which
    /// is better than no loop, as this backend is the last resort.
    pub(crate) fn new() -> Option<Alarm> {
        let mut timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC).ok()?;
        if timer.as_fd().as_raw_fd() <= 2 {
            // A `TimerFd` does not give up its descriptor, so it is a copy that moves.
            let moved = timer.as_fd().try_clone_to_owned().and_then(above_stdio).ok()?;
            // SAFETY: it is a timerfd, and nothing else owns it.
            timer = unsafe { TimerFd::from_raw_fd(moved.into_raw_fd()) };
        }
        let fits = (timer.as_fd().as_raw_fd() as usize) < FD_SETSIZE;
        fits.then_some(Alarm { timer, rings_at: None })
    }

    /// Returns a descriptor that becomes readable just after `timeout`, if a sleep needs one.
    pub(crate) fn set(&mut self, timeout: Duration) -> Option<RawFd> {
        if timeout <= SLACK {
            return None;
        }
        let deadline = Time::now() + timeout;
        if !self.rings_at.is_some_and(|at| (deadline..deadline + 2 * SLACK).contains(&at)) {
            self.rings_at = None;
            // Setting the timer also takes back an earlier ring.
            let expiration = Expiration::OneShot((timeout + SLACK).into());
            self.timer.set(expiration, TimerSetTimeFlags::empty()).ok()?;
            self.rings_at = Some(deadline + SLACK);
        }
        Some(self.timer.as_fd().as_raw_fd())
    }

    /// Makes the next sleep set it anew. A process that shares it may have made it ring early.
    pub(crate) fn forget(&mut self) {
        self.rings_at = None;
    }
}
