//! Growing and shrinking the table of nodes.

use super::{NIL, Node, UNLINKED, Wheel};
use crate::Time;

/// A table of no more nodes than this is not worth shrinking.
pub(super) const MIN_RETAINED_NODES: usize = 4096;

impl<T> Wheel<T> {
    /// Adds one free node.
    #[inline(never)]
    pub(super) fn grow(&mut self) {
        let index = u32::try_from(self.nodes.len()).ok().filter(|&index| index != NIL);
        self.free_head = index.expect("a loop holds fewer than 2^32 timers");
        if self.nodes.len() == self.nodes.capacity() {
            double_capacity(&mut self.nodes);
            self.heap.set_capacity(self.nodes.capacity());
        }
        self.nodes.push(Node {
            serial: 0,
            deadline: Time::MAX,
            prev: NIL,
            next: NIL,
            next_free: NIL,
            location: UNLINKED,
            value: None,
        });
        self.shrink_below =
            if self.nodes.len() > MIN_RETAINED_NODES { self.nodes.len() / 8 } else { 0 };
    }

    /// Releases the free nodes at the end of the table, and orders the free list by index, so that
    /// low nodes are reused first and a later call can release more. Keys are indices, so no live
    /// node can move.
    #[cold]
    pub(super) fn shrink(&mut self) {
        self.move_misplaced();
        let used = self.nodes.iter().rposition(|node| node.serial != 0).map_or(0, |i| i + 1);
        for index in used.max(MIN_RETAINED_NODES)..self.nodes.len() {
            if self.nodes[index].location != UNLINKED {
                self.unlink(index as u32);
            }
        }
        self.nodes.truncate(used.max(MIN_RETAINED_NODES));
        debug_assert_eq!(self.nodes.iter().filter(|node| node.serial != 0).count(), self.len);
        self.nodes.shrink_to_fit();
        self.heap.set_capacity(self.nodes.len());
        self.free_head = NIL;
        for (index, node) in self.nodes.iter_mut().enumerate().rev() {
            if node.serial == 0 {
                node.next_free = std::mem::replace(&mut self.free_head, index as u32);
            }
        }
        // Each attempt walks the whole table, so the next waits until half the timers are gone.
        self.shrink_below =
            if self.nodes.len() > MIN_RETAINED_NODES { self.len / 2 + 1 } else { 0 };
        self.shrink_below = self.shrink_below.min(self.len);
    }
}

/// Doubles a table's capacity. On Linux a large table asks for transparent huge pages. Without them
/// nearly every access misses the TLB, and resetting or cancelling among a million timers takes
/// about 20% longer. `PR_SET_THP_DISABLE` and the system's setting both overrule the request.
fn double_capacity<T>(table: &mut Vec<T>) {
    // `madvise` only helps memory that has not been touched yet, so call it before the copy.
    let mut larger = Vec::with_capacity((table.capacity() * 2).max(4));
    #[cfg(target_os = "linux")]
    advise_huge_pages(larger.spare_capacity_mut());
    larger.append(table);
    *table = larger;
}

#[cfg(target_os = "linux")]
fn advise_huge_pages<T>(memory: &mut [T]) {
    use nix::sys::mman::{MmapAdvise, madvise};

    const HUGE_PAGE: usize = 2 << 20;
    let start = std::ptr::NonNull::from(&mut *memory).cast::<u8>();
    let skipped = start.addr().get().next_multiple_of(HUGE_PAGE) - start.addr().get();
    let whole = size_of_val(memory).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if whole > 0 {
        debug_assert!(skipped + whole <= size_of_val(memory), "the advice reaches past the table");
        // SAFETY: the range lies within `memory`, and this advice changes no contents. A refusal
        // only costs speed.
        _ = unsafe { madvise(start.add(skipped).cast(), whole, MmapAdvise::MADV_HUGEPAGE) };
    }
}
