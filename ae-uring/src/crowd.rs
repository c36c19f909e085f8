//! Deciding when a sleep may wait for several messages and not for the first.
//!
//! A server that is faster than its clients wakes for every message. That costs it a system call,
//! and the sender an interrupt to wake it. While many sockets are sending at a high rate, more
//! messages are certain to follow within microseconds, so the wait gathers a few of them.

use std::time::Duration;

use ae_core::Time;

/// Traffic is judged anew after this many messages.
const WINDOW: u32 = 256;
/// Fewer senders than this may all be waiting for their replies.
const MIN_SENDERS: u32 = 16;
const MAX_BATCH: u32 = 16;
/// Waiting is only worth it if this many messages are likely to come meanwhile.
const MIN_BATCH: u32 = 4;

pub(crate) struct Crowd {
    /// The longest that a message is held back.
    patience: Duration,
    /// Counts the windows. Each socket remembers the last one in which it sent.
    window: u8,
    started: Time,
    messages: u32,
    senders: u32,
    batch: u32,
}

impl Crowd {
    pub(crate) fn new(patience: Duration) -> Crowd {
        Crowd { patience, window: 1, started: Time::now(), messages: 0, senders: 0, batch: 0 }
    }

    #[inline]
    pub(crate) fn note_message(&mut self, last_window: &mut u8) {
        self.senders += u32::from(std::mem::replace(last_window, self.window) != self.window);
        self.messages += 1;
        if self.messages == WINDOW {
            self.judge(Time::now());
        }
    }

    fn judge(&mut self, now: Time) {
        let likely = (self.patience * WINDOW).as_nanos() / (now - self.started).as_nanos().max(1);
        // A quarter of the senders leaves the rest something to do while these are served.
        let most = if self.senders < MIN_SENDERS { 0 } else { MAX_BATCH.min(self.senders / 4) };
        self.batch = likely.min(most.into()) as u32;
        (self.started, self.messages, self.senders) = (now, 0, 0);
        self.window = self.window.checked_add(1).unwrap_or(1);
    }

    /// How many completions to wait for, and for how long at most, if for more than one.
    pub(crate) fn gather(&self) -> Option<(u32, Duration)> {
        (self.batch >= MIN_BATCH).then_some((self.batch, self.patience))
    }

    /// Hears what such a wait brought. Once the crowd has gone, nobody should wait for it again.
    pub(crate) fn gathered(&mut self, completions: usize) {
        if completions <= 1 {
            self.batch = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_micros(200);

    fn after_a_window(senders: u32, gap_micros: u64) -> Crowd {
        let mut crowd = Crowd { senders, ..Crowd::new(PATIENCE) };
        crowd.judge(crowd.started + Duration::from_micros(gap_micros) * WINDOW);
        crowd
    }

    #[test]
    fn only_many_fast_senders_are_gathered() {
        assert_eq!(after_a_window(48, 5).gather(), Some((12, PATIENCE)));
        assert_eq!(after_a_window(200, 5).gather(), Some((MAX_BATCH, PATIENCE)));
        assert_eq!(after_a_window(200, 40).gather(), Some((5, PATIENCE)));
        assert_eq!(after_a_window(200, 60).gather(), None);
        assert_eq!(after_a_window(15, 1).gather(), None);
    }

    #[test]
    fn one_wait_in_vain_ends_it() {
        let mut crowd = after_a_window(48, 5);
        crowd.gathered(1);
        assert_eq!(crowd.gather(), None);
    }
}
