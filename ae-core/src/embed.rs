//! Running inside another event loop, which does the sleeping.

use std::os::fd::BorrowedFd;
use std::time::Duration;

use crate::{ApiState, Error, EventLoop, Result, Time, Turn};

/// # Inside another loop
impl<S, B: ApiState> EventLoop<S, B> {
    /// The descriptor that an outer loop watches for reading. Its readiness is meaningful only
    /// after [`prepare_sleep`](Self::prepare_sleep). [`after_fork`](Self::after_fork) replaces the
    /// descriptor.
    ///
    /// # Errors
    ///
    /// [`Unsupported`](crate::ErrorKind::Unsupported) if the backend has no such descriptor, as
    /// with select. io_uring opens the descriptor on the first call, which the system can refuse.
    pub fn embed_fd(&self) -> Result<BorrowedFd<'_>> {
        self.wakers.embed();
        self.backend.embed_fd().map_err(|e| Error::system("embed the loop", None, e))
    }

    /// The deadline of the nearest timer, which may be in the past.
    pub fn next_deadline(&mut self) -> Option<Time> {
        self.timers.next_deadline()
    }

    /// The half of a turn that comes before an outer loop's sleep. Returns how long that loop may
    /// wait for [`embed_fd`](Self::embed_fd): zero if anything is ready, and `None` for no limit.
    ///
    /// This method runs the before-sleep hooks, passes changes of interest to the backend and polls
    /// without waiting. It calls no handler. Unless it returns zero, any later readiness is a new
    /// edge on the descriptor, so the outer loop may be edge-triggered. Call it again if you change
    /// the loop before the sleep has ended.
    ///
    /// ```
    /// # use ae_core::{ApiState, EventLoop, Mask};
    /// # fn example(el: &mut EventLoop<(), impl ApiState>) -> ae_core::Result<()> {
    /// loop {
    ///     let timeout = el.prepare_sleep(&mut ())?;
    ///     if el.take_stop_request() {
    ///         break;
    ///     }
    ///     ae_core::wait(el.embed_fd()?, Mask::READABLE, timeout)?;
    ///     el.finish_sleep(&mut ())?;
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`turn`](Self::turn).
    pub fn prepare_sleep(&mut self, state: &mut S) -> Result<Option<Duration>> {
        self.wakers.embed();
        self.record_busy_time(|el| {
            el.files.suspend_running();
            el.run_before_sleep(state);
            el.files.flush(&mut el.backend)?;
            // Poll now, because some backends pass interest to the kernel only when they poll. The
            // events can be discarded: they are level-triggered, so the next poll finds them again.
            let batch = el.poll(Turn::FULL, Some(Duration::ZERO))?;
            let ready = !batch.fired.is_empty() || el.has_woken(Turn::FULL);
            el.recycle(batch);
            Ok(if ready { Some(Duration::ZERO) } else { el.timeout(Turn::FULL) })
        })
    }

    /// The half of a turn that comes after an outer loop's sleep: a poll that does not wait, the
    /// after-sleep hooks, file events and time events. Returns what [`turn`](Self::turn) does.
    ///
    /// # Errors
    ///
    /// As for [`turn`](Self::turn).
    pub fn finish_sleep(&mut self, state: &mut S) -> Result<usize> {
        // Avoid `DONT_WAIT` here, because it skips the hooks when no descriptor is watched.
        self.turn_with_sleep_check(state, Turn::ALL_EVENTS | Turn::AFTER_SLEEP, |_| true)
    }

    /// Whether [`stop`](Self::stop) was called, for code that takes the turns itself. This clears
    /// the request.
    pub fn take_stop_request(&mut self) -> bool {
        std::mem::take(&mut self.stop)
    }
}
