//! The loop's counters and time measurements.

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

    /// Time in completed turns that was not spent asleep. Time between turns is not counted.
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

    fn recorded_time(&self) -> Duration {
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

    /// Switches the time measurements in [`stats`](Self::stats) on or off, from the next turn on.
    /// Measuring costs four clock readings per turn and one per timer.
    ///
    /// The loop also measures while [`on_slow_handler`](Self::on_slow_handler) is set.
    pub fn measure_time(&mut self, measure: bool) {
        self.measure_time = measure;
    }

    /// Runs `wait`, and adds its duration to the time asleep unless `timeout` is zero.
    #[inline]
    pub(crate) fn record_sleep_time<R>(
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

    /// Runs `turn`, and adds its duration to the busy time, less whatever a sleep or a nested turn
    /// has recorded meanwhile.
    #[inline]
    pub(crate) fn record_busy_time<R>(&mut self, turn: impl FnOnce(&mut Self) -> R) -> R {
        let should_measure = self.measure_time || self.slow_report.is_some();
        let outer = std::mem::replace(&mut self.measuring, should_measure);
        let start = self.measuring.then(|| (self.now(), self.stats.recorded_time()));
        let result = turn(self);
        self.measuring = outer;
        if let Some((start, recorded_before)) = start {
            // Saturate, because the totals can decrease if a handler replaces the loop with
            // another.
            let recorded_since = self.stats.recorded_time().saturating_sub(recorded_before);
            self.stats.busy += (self.now() - start).saturating_sub(recorded_since);
        }
        result
    }
}
