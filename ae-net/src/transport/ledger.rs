//! Tells from the bytes that a wire has yet to deliver how many of the user's bytes those stand for.

use std::collections::VecDeque;

/// With this many marks, those that are no longer needed are dropped.
const MAX_MARKS: usize = 64;

/// A count of the user's bytes, and the count of the wire's bytes that carried exactly those.
#[derive(Clone, Copy, Debug, Default)]
struct Mark {
    plain: u64,
    wire: u64,
}

/// A filter's output counts as delivered only in whole batches, so the answer errs on the high side.
#[derive(Debug, Default)]
pub(super) struct Ledger {
    /// What the filter has taken, and what the wire has taken.
    total: Mark,
    /// The ends of the batches that are not known to be delivered, oldest first.
    marks: VecDeque<Mark>,
    delivered: u64,
}

impl Ledger {
    pub(super) fn filter_took(&mut self, count: usize) {
        self.total.plain += count as u64;
    }

    pub(super) fn wire_took(&mut self, count: usize) {
        self.total.wire += count as u64;
    }

    /// Whether the filter has passed on all that it took of the user's bytes.
    pub(super) fn is_level(&self) -> bool {
        self.marks.back().map_or(self.delivered, |last| last.plain) == self.total.plain
    }

    /// The filter holds no output. `on_the_wire` is asked now and then, to forget old batches.
    pub(super) fn end_batch(&mut self, on_the_wire: impl FnOnce() -> usize) {
        if self.is_level() {
            return;
        }
        if self.marks.len() == MAX_MARKS {
            self.undelivered(on_the_wire());
            if self.marks.len() > MAX_MARKS / 2 {
                self.marks = self.marks.iter().copied().step_by(2).collect();
            }
        }
        self.marks.push_back(self.total);
    }

    pub(super) fn undelivered(&mut self, on_the_wire: usize) -> usize {
        let arrived = self.total.wire.saturating_sub(on_the_wire as u64);
        while let Some(first) = self.marks.front().filter(|first| first.wire <= arrived) {
            self.delivered = first.plain;
            self.marks.pop_front();
        }
        (self.total.plain - self.delivered) as usize
    }
}

#[test]
fn it_never_counts_too_few_and_ends_at_zero() {
    for batches in [1, 10, 1000] {
        let mut ledger = Ledger::default();
        ledger.wire_took(500);
        for sent in 1..=batches {
            ledger.filter_took(100);
            ledger.wire_took(120);
            ledger.end_batch(|| 120 * sent);
            assert!(ledger.marks.len() <= MAX_MARKS);
        }
        ledger.wire_took(24);
        for left in (0..=batches).rev() {
            assert!((100 * left..=100 * batches).contains(&ledger.undelivered(120 * left + 24)));
        }
        assert_eq!(ledger.undelivered(24), 0);
    }
}
