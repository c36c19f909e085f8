//! The heap that keeps the nearest timers in exact order.

use crate::Time;
use crate::serial::Serial;

/// The number of children per node. Four children keep the heap shallow, and are adjacent in
/// memory.
const ARITY: usize = 4;

/// A timer in the heap. Entries are ordered by deadline, and then by creation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub(super) deadline: Time,
    pub(super) serial: Serial,
    pub(super) node: u32,
}

/// A min-heap that can remove an entry at any position. `push` and `remove` call
/// `moved(node, position)` for each entry that they move, so that the wheel can track positions.
#[derive(Debug, Default)]
pub(super) struct Heap(Vec<Entry>);

impl Heap {
    #[inline]
    pub(super) fn first(&self) -> Option<Entry> {
        self.0.first().copied()
    }

    #[inline]
    pub(super) fn deadline_at(&self, position: usize) -> Time {
        self.0[position].deadline
    }

    pub(super) fn node_at(&self, position: usize) -> u32 {
        self.0[position].node
    }

    /// Sets the capacity to `len` entries, so that no later push allocates in the middle of a turn.
    pub(super) fn set_capacity(&mut self, len: usize) {
        self.0.shrink_to(len);
        self.0.reserve_exact(len.saturating_sub(self.0.len()));
    }

    pub(super) fn push(&mut self, entry: Entry, moved: impl FnMut(u32, usize)) {
        self.0.push(entry);
        self.sift(self.0.len() - 1, moved);
    }

    pub(super) fn remove(&mut self, position: usize, moved: impl FnMut(u32, usize)) {
        self.0.swap_remove(position);
        if position < self.0.len() {
            self.sift(position, moved);
        }
    }

    /// Sifts the entry at `hole` up or down until the heap is in order.
    fn sift(&mut self, mut hole: usize, mut moved: impl FnMut(u32, usize)) {
        let entries = &mut self.0;
        let entry = entries[hole];
        loop {
            let children = hole * ARITY + 1..entries.len().min((hole + 1) * ARITY + 1);
            let next = if hole > 0 && entry < entries[(hole - 1) / ARITY] {
                (hole - 1) / ARITY
            } else {
                match children.min_by_key(|&child| entries[child]) {
                    Some(least) if entries[least] < entry => least,
                    _ => break,
                }
            };
            entries[hole] = entries[next];
            moved(entries[hole].node, hole);
            hole = next;
        }
        entries[hole] = entry;
        moved(entry.node, hole);
    }
}
