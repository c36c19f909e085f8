//! Works out how many of the user's bytes are undelivered, from the number of filtered bytes that
//! the wire has yet to deliver.

use std::collections::VecDeque;

/// When this many marks are kept, the delivered ones are dropped. If more than half are left, every
/// other one is dropped too.
const MAX_MARKS: usize = 64;

/// A position in the output, as a count of the user's bytes and of the wire's bytes that carried
/// them.
#[derive(Clone, Copy, Debug, Default)]
struct Mark {
    plain: u64,
    wire: u64,
}

/// A filter's output counts as delivered only in whole batches, so the count of undelivered bytes
/// errs on the high side.
#[derive(Debug, Default)]
pub(super) struct DeliveryTracker {
    /// How many bytes the filter has taken, and how many the wire has taken.
    total: Mark,
    /// The ends of the batches that are not known to be delivered, oldest first.
    marks: VecDeque<Mark>,
    /// How many of the user's bytes are known to be delivered.
    delivered: u64,
}

impl DeliveryTracker {
    pub(super) fn filter_took(&mut self, count: usize) {
        self.total.plain += count as u64;
    }

    pub(super) fn wire_took(&mut self, count: usize) {
        self.total.wire += count as u64;
    }

    /// Whether the filter has passed to the wire all of the user's bytes that it took.
    pub(super) fn is_flushed(&self) -> bool {
        self.unflushed() == 0
    }

    /// How many of the user's bytes the filter has taken since it last held no output.
    pub(super) fn unflushed(&self) -> usize {
        (self.total.plain - self.marks.back().map_or(self.delivered, |last| last.plain)) as usize
    }

    /// Records that the filter holds no output. `on_the_wire` returns how many bytes the wire has
    /// yet to deliver, and is called only when old marks have to be dropped.
    pub(super) fn end_batch(&mut self, on_the_wire: impl FnOnce() -> usize) {
        if self.is_flushed() {
            return;
        }
        if self.marks.len() == MAX_MARKS {
            self.undelivered(on_the_wire());
            if self.marks.len() > MAX_MARKS / 2 {
                let mut keeps = [true, false].into_iter().cycle();
                self.marks.retain(|_| keeps.next() == Some(true));
            }
        }
        self.marks.push_back(self.total);
    }

    /// Returns how many of the user's bytes are undelivered if `on_the_wire` of the wire's are.
    pub(super) fn undelivered(&mut self, on_the_wire: usize) -> usize {
        let arrived = self.total.wire.saturating_sub(on_the_wire as u64);
        while let Some(first) = self.marks.front().filter(|first| first.wire <= arrived) {
            self.delivered = first.plain;
            self.marks.pop_front();
        }
        // The wire may also still have bytes from before the filter began.
        let earlier = (on_the_wire as u64).saturating_sub(self.total.wire);
        (self.total.plain - self.delivered + if on_the_wire == usize::MAX { 0 } else { earlier })
            as usize
    }
}

#[test]
fn it_never_counts_too_few_and_ends_at_zero() {
    for batches in [1, 10, 1000] {
        let mut delivery = DeliveryTracker::default();
        delivery.wire_took(500);
        for sent in 1..=batches {
            delivery.filter_took(100);
            delivery.wire_took(120);
            delivery.end_batch(|| 120 * sent);
            assert!(delivery.marks.len() <= MAX_MARKS);
        }
        delivery.wire_took(24);
        for left in (0..=batches).rev() {
            assert!((100 * left..=100 * batches).contains(&delivery.undelivered(120 * left + 24)));
        }
        assert_eq!(delivery.undelivered(24), 0);
    }
}
