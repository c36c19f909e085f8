//! Wait batching: deciding when a sleep may wait for several messages instead of the first.
//!
//! A server that is faster than its clients wakes for every message. Each wakeup costs the server a
//! system call, and the sender an interrupt. While many sockets are sending at a high rate, more
//! messages are certain to follow within microseconds, so one wait collects a few of them.

use std::time::Duration;

use ae_core::Time;

/// The batch size is computed again after each window of this many messages.
const WINDOW: u32 = 256;
/// With fewer senders than this, all may be waiting for replies, so that no more messages come.
const MIN_SENDERS: u32 = 16;
const MAX_BATCH: u32 = 16;
/// Batching only pays if at least this many messages are likely to come within `max_delay`.
const MIN_BATCH: u32 = 4;

pub(crate) struct WaitBatcher {
    /// The longest that a message is held back.
    max_delay: Duration,
    /// The number of the current window, which is never zero. Each socket remembers the last window
    /// in which it delivered a message, so that `senders` counts it once.
    window: u8,
    window_start: Time,
    messages: u32,
    /// How many different sockets have delivered a message in the current window.
    senders: u32,
    /// How many completions a sleep should wait for, going by the previous window.
    batch: u32,
}

impl WaitBatcher {
    pub(crate) fn new(max_delay: Duration) -> WaitBatcher {
        WaitBatcher {
            max_delay,
            window: 1,
            window_start: Time::now(),
            messages: 0,
            senders: 0,
            batch: 0,
        }
    }

    #[inline]
    pub(crate) fn note_message(&mut self, last_window: &mut u8) {
        self.senders += u32::from(std::mem::replace(last_window, self.window) != self.window);
        self.messages += 1;
        if self.messages == WINDOW {
            self.end_window(Time::now());
        }
    }

    /// Computes the batch size from the window that has just ended, and starts the next window.
    fn end_window(&mut self, now: Time) {
        let expected =
            (self.max_delay * WINDOW).as_nanos() / (now - self.window_start).as_nanos().max(1);
        // Wait for at most a quarter of the senders, so that the other senders have work to do
        // while the batch is served.
        let limit = if self.senders < MIN_SENDERS { 0 } else { MAX_BATCH.min(self.senders / 4) };
        self.batch = expected.min(limit.into()) as u32;
        (self.window_start, self.messages, self.senders) = (now, 0, 0);
        self.window = self.window.checked_add(1).unwrap_or(1);
    }

    /// Returns how many completions to wait for and the longest delay, or `None` for no batching.
    pub(crate) fn batch_target(&self) -> Option<(u32, Duration)> {
        (self.batch >= MIN_BATCH).then_some((self.batch, self.max_delay))
    }

    /// Records how many completions a batched wait brought. One or none means that the traffic has
    /// dropped, so batching stops until the current window ends.
    pub(crate) fn note_batch(&mut self, completions: usize) {
        if completions <= 1 {
            self.batch = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAX_DELAY: Duration = Duration::from_micros(200);

    fn after_a_window(senders: u32, gap_micros: u64) -> WaitBatcher {
        let mut batcher = WaitBatcher { senders, ..WaitBatcher::new(MAX_DELAY) };
        batcher.end_window(batcher.window_start + Duration::from_micros(gap_micros) * WINDOW);
        batcher
    }

    #[test]
    fn only_many_fast_senders_are_batched() {
        assert_eq!(after_a_window(48, 5).batch_target(), Some((12, MAX_DELAY)));
        assert_eq!(after_a_window(200, 5).batch_target(), Some((MAX_BATCH, MAX_DELAY)));
        assert_eq!(after_a_window(200, 40).batch_target(), Some((5, MAX_DELAY)));
        assert_eq!(after_a_window(200, 60).batch_target(), None);
        assert_eq!(after_a_window(15, 1).batch_target(), None);
    }

    #[test]
    fn a_wait_with_one_completion_stops_batching() {
        let mut batcher = after_a_window(48, 5);
        batcher.note_batch(1);
        assert_eq!(batcher.batch_target(), None);
    }
}
