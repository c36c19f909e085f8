//! Busy polling: polling with a zero timeout for a short while, to avoid a sleep and its wake-up.

use std::io;
use std::time::Duration;

use crate::backend::Fired;
use crate::{ApiState, EventLoop};

/// A wake-up takes tens of microseconds, so a longer busy poll would only use up the processor.
const MAX_BUSY_POLL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(crate) struct BusyPoll {
    limit: Duration,
    /// Whether a descriptor has fired since the last busy poll began. Timers do not count, because
    /// otherwise an idle loop with a fast periodic timer would never sleep.
    saw_event: bool,
}

impl BusyPoll {
    /// How long to busy-poll in place of a sleep of `timeout`, or `None` to sleep.
    #[inline]
    pub(crate) fn begin(&mut self, timeout: Option<Duration>) -> Option<Duration> {
        if self.limit.is_zero() || timeout == Some(Duration::ZERO) {
            return None;
        }
        let span = timeout.map_or(self.limit, |timeout| timeout.min(self.limit));
        std::mem::take(&mut self.saw_event).then_some(span)
    }

    /// Records whether a poll, busy or ordinary, found a ready descriptor.
    #[inline]
    pub(crate) fn record_poll(&mut self, fired: &Fired) {
        self.saw_event |= !fired.is_empty();
    }
}

/// Polls without waiting until a descriptor is ready or `span` has passed.
///
/// The caller must not go on to sleep in the same turn. A signal that arrives between two of these
/// polls interrupts no system call, so the signal would fail to end that sleep.
pub(crate) fn spin(
    backend: &mut impl ApiState,
    span: Duration,
    fired: &mut Fired,
) -> io::Result<()> {
    let mut now = backend.now();
    let deadline = now + span;
    loop {
        backend.poll(Some(Duration::ZERO), fired)?;
        if !fired.is_empty() {
            return Ok(());
        }
        let before = std::mem::replace(&mut now, backend.now());
        // A simulated clock only advances when the loop sleeps, and would never reach the deadline,
        // so also stop if the clock has not moved.
        if now >= deadline || now == before {
            return Ok(());
        }
    }
}

/// # Busy polling
impl<S, B: ApiState> EventLoop<S, B> {
    /// After a descriptor has fired, polls without waiting for up to `limit` before the loop next
    /// sleeps. An event that arrives in that time is handled without the latency of a wake-up, at
    /// the cost of CPU time.
    ///
    /// Zero, the default, switches busy polling off. A limit above 10 ms counts as 10 ms.
    ///
    /// A busy poll ends when the nearest timer is due. A turn whose busy poll finds nothing does
    /// not sleep, and later turns sleep as usual until a descriptor fires again. So a loop that is
    /// idle, or that only runs timers, does not busy-poll. [`Stats::asleep`](crate::Stats::asleep)
    /// includes the time spent in busy polls.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let mut el = ae_select::EventLoop::<()>::new()?;
    /// el.set_busy_poll(Duration::from_micros(50));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn set_busy_poll(&mut self, limit: Duration) {
        self.busy_poll.limit = limit.min(MAX_BUSY_POLL);
    }
}
