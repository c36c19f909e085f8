//! Polling without waiting for a short while, in the hope of saving a sleep and its wake-up.

use std::io;
use std::time::Duration;

use crate::backend::Fired;
use crate::{ApiState, EventLoop};

/// A wake-up takes tens of microseconds, so a longer busy poll would only use up the processor.
const MAX_BUSY_POLL: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(crate) struct BusyPoll {
    limit: Duration,
    /// Whether a descriptor has fired since the last busy poll began. Timers do not count, or an
    /// idle loop with a fast periodic timer would never sleep.
    active: bool,
}

impl BusyPoll {
    /// How long to busy-poll in place of a sleep of `timeout`, or `None` to sleep.
    #[inline]
    pub(crate) fn begin(&mut self, timeout: Option<Duration>) -> Option<Duration> {
        if self.limit.is_zero() || timeout == Some(Duration::ZERO) {
            return None;
        }
        let span = timeout.map_or(self.limit, |timeout| timeout.min(self.limit));
        std::mem::take(&mut self.active).then_some(span)
    }

    /// Takes note of what a poll of either kind found.
    #[inline]
    pub(crate) fn note(&mut self, fired: &Fired) {
        self.active |= !fired.is_empty();
    }
}

/// Polls without waiting until a descriptor is ready or `span` has passed.
///
/// The caller must not go on to sleep in the same turn. A signal that arrives between two of these
/// polls interrupts no system call, so the sleep would outlast it.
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
        // A virtual clock stands still until the loop sleeps, so it would never reach the deadline.
        if now >= deadline || now == before {
            return Ok(());
        }
    }
}

/// # Busy polling
impl<S, B: ApiState> EventLoop<S, B> {
    /// After a descriptor has fired, polls without waiting for up to `limit` before the loop next
    /// sleeps. An event that comes in that time is served without the delay of a wake-up, and the
    /// price is the processor's time meanwhile.
    ///
    /// Zero, the default, switches it off. A limit above 10 ms counts as 10 ms.
    ///
    /// A busy poll ends at the nearest timer. One that finds nothing ends its turn, and the turns
    /// after it sleep as usual until a descriptor fires again. So a loop that is idle, or that only
    /// runs timers, does not busy-poll. [`Stats::asleep`](crate::Stats::asleep) includes the time.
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
