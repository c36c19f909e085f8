//! The serial numbers that keys carry, by which a stale key is recognised.

use std::sync::atomic::{AtomicU64, Ordering};

/// A number that identifies one registration among all the loops of this process. It is never zero.
pub(crate) type Serial = u64;

/// Each loop reserves serials in blocks of this size, so that taking one rarely needs an atomic
/// operation.
const BLOCK: u64 = 1 << 20;
static NEXT_BLOCK: AtomicU64 = AtomicU64::new(BLOCK);

/// One loop's source of serials. Serials only increase, so they also give the order of
/// registration.
#[derive(Debug, Default)]
pub(crate) struct Serials {
    next: Serial,
}

impl Serials {
    #[inline]
    pub(crate) fn take(&mut self) -> Serial {
        if self.next.is_multiple_of(BLOCK) {
            self.next = NEXT_BLOCK.fetch_add(BLOCK, Ordering::Relaxed);
        }
        self.next += 1;
        self.next - 1
    }

    /// A bound that is greater than every serial taken so far, and no greater than any taken later.
    #[inline]
    pub(crate) fn cutoff(&self) -> Serial {
        self.next
    }
}
