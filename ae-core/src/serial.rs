//! The generation numbers that keys carry.

use std::sync::atomic::{AtomicU64, Ordering};

/// A number that no other registration in this process has, on any loop. Never zero.
pub(crate) type Serial = u64;

/// Loops take serials in blocks, so that making one is not an atomic operation.
const BLOCK: u64 = 1 << 20;
static NEXT_BLOCK: AtomicU64 = AtomicU64::new(BLOCK);

/// One loop's source of serials. They only increase, so they also tell what came first.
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

    /// Greater than every serial taken so far, and no greater than any taken later.
    #[inline]
    pub(crate) fn horizon(&self) -> Serial {
        self.next
    }
}
