//! What the loop has done, in numbers.

use std::time::Duration;

use crate::{ApiState, EventLoop};

/// Totals since the loop was made. The counts are always kept. The times grow only while the loop
/// [measures](EventLoop::measure_time).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub(crate) turns: u64,
    pub(crate) events: u64,
    pub(crate) timers: u64,
    pub(crate) asleep: Duration,
    pub(crate) busy: Duration,
    measured_timers: u64,
    total_lateness: Duration,
    max_lateness: Duration,
}

impl Stats {
    /// Turns begun, nested ones included.
    pub fn turns(&self) -> u64 {
        self.turns
    }

    /// Descriptors that fired. A batch counts as soon as its first handler is called.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// Timers that ran. A timer pass counts when it returns.
    pub fn timers(&self) -> u64 {
        self.timers
    }

    /// Time in polls that were allowed to wait, [busy polls](EventLoop::set_busy_poll) included.
    pub fn asleep(&self) -> Duration {
        self.asleep
    }

    /// The rest of the time in turns that have returned. Time between turns counts for nothing.
    pub fn busy(&self) -> Duration {
        self.busy
    }

    /// How long after its deadline a timer's handler was called, on average.
    pub fn mean_timer_lateness(&self) -> Duration {
        let nanos = self.total_lateness.as_nanos() / u128::from(self.measured_timers.max(1));
        Duration::from_nanos(nanos as u64)
    }

    /// How long after its deadline a timer's handler was called, at worst.
    pub fn max_timer_lateness(&self) -> Duration {
        self.max_lateness
    }

    fn booked(&self) -> Duration {
        self.asleep + self.busy
    }

    pub(crate) fn note_lateness(&mut self, lateness: Duration) {
        self.measured_timers += 1;
        self.total_lateness = self.total_lateness.saturating_add(lateness);
        self.max_lateness = self.max_lateness.max(lateness);
    }
}

/// # Statistics
impl<S, B: ApiState> EventLoop<S, B> {
    /// What the loop has done so far.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// Switches the times in [`stats`](Self::stats) on or off, from the next turn on. They cost
    /// four readings of the clock per turn and one per timer.
    ///
    /// The loop also measures while [`on_slow_handler`](Self::on_slow_handler) is set.
    pub fn measure_time(&mut self, measure: bool) {
        self.measure_time = measure;
    }

    /// Runs `wait`, and books its time as sleep if `timeout` lets it sleep.
    #[inline]
    pub(crate) fn book_as_asleep<R>(
        &mut self,
        timeout: Option<Duration>,
        wait: impl FnOnce(&mut B) -> R,
    ) -> R {
        let start = (self.measuring && timeout != Some(Duration::ZERO)).then(|| self.now());
        let result = wait(&mut self.backend);
        if let Some(start) = start {
            self.stats.asleep += self.now() - start;
        }
        result
    }

    /// Runs `turn`, and books as busy the part of it that was not booked meanwhile, by a sleep or
    /// by a nested turn.
    #[inline]
    pub(crate) fn book_as_busy<R>(&mut self, turn: impl FnOnce(&mut Self) -> R) -> R {
        let asked = self.measure_time || self.slow_report.is_some();
        let outer = std::mem::replace(&mut self.measuring, asked);
        let start = self.measuring.then(|| (self.now(), self.stats.booked()));
        let result = turn(self);
        self.measuring = outer;
        if let Some((start, booked)) = start {
            // The totals go back if a handler has put another loop in this one's place.
            let meanwhile = self.stats.booked().saturating_sub(booked);
            self.stats.busy += (self.now() - start).saturating_sub(meanwhile);
        }
        result
    }
}
