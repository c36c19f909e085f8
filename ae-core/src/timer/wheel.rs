//! A timing wheel that keeps exact deadlines.
//!
//! Most timers are cancelled or postponed long before they are due, so sorting them is wasted work.
//! Here a timer waits unsorted in a bucket, which is a linked list, so adding or cancelling a timer
//! is O(1). Only when a bucket may hold the nearest deadline is the bucket *opened*: its timers
//! move to a heap, which gives the exact order. A timer makes that move at most once each time it
//! is set.
//!
//! Postponing a timer only updates its deadline. The timer moves when its old bucket is opened. So
//! an idle timeout that is postponed on every request costs one store each time. Likewise a
//! cancelled timer's node stays linked in its bucket, and a new timer that reuses the node stays
//! there too if the bucket opens early enough. Both shortcuts avoid touching the node's neighbours
//! in the list, which are cache misses when there are many timers.

mod memory;

use super::buckets::{Buckets, NIL, OVERDUE, TICK_BITS};
use super::heap::{Entry, Heap};
use crate::Time;
use crate::serial::Serial;

/// The node is in the heap. This and the next three are the values of `Node::location` that do not
/// name a list.
const IN_HEAP: u16 = OVERDUE + 1;
/// The timer's handler is running.
const RUNNING: u16 = OVERDUE + 2;
/// The timer was reset while its handler runs. The new deadline applies once the handler returns.
const RUNNING_RESET: u16 = OVERDUE + 3;
/// The node is free and in no bucket.
const UNLINKED: u16 = OVERDUE + 4;

/// How many nodes `Wheel::unchecked` holds before their buckets are checked.
const MAX_UNCHECKED: usize = 64;

/// Identifies a node for as long as the node holds the same timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Key {
    serial: Serial,
    node: u32,
}

#[repr(align(64))]
struct Node<T> {
    /// Zero when the node is free.
    serial: Serial,
    deadline: Time,
    /// The previous node in the list or, for a node in the heap, its position in the heap.
    prev: u32,
    next: u32,
    next_free: u32,
    /// The index of the node's list, or one of `IN_HEAP`, `RUNNING`, `RUNNING_RESET` and
    /// `UNLINKED`.
    location: u16,
    /// The timer's handler. It is `None` while the handler runs, and in a free node.
    value: Option<T>,
}

pub(crate) struct Wheel<T> {
    nodes: Vec<Node<T>>,
    free_head: u32,
    len: usize,
    running: usize,
    /// Try to shrink `nodes` when fewer timers than this are left.
    shrink_below: usize,
    buckets: Buckets,
    /// Nodes with a new deadline that may be earlier than the start of their bucket. They are
    /// checked, and moved if need be, before any bucket is opened.
    unchecked: [u32; MAX_UNCHECKED],
    unchecked_len: usize,
    /// The nearest timers. After a timer is postponed, its entry here has an earlier deadline than
    /// its node. The node's deadline is the true one.
    heap: Heap,
}

impl<T> Wheel<T> {
    pub(crate) fn new(now: Time) -> Self {
        Wheel {
            nodes: Vec::new(),
            free_head: NIL,
            len: 0,
            running: 0,
            shrink_below: 0,
            buckets: Buckets::new(now),
            unchecked: [NIL; MAX_UNCHECKED],
            unchecked_len: 0,
            heap: Heap::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// How many timers are waiting for their deadline, as opposed to running.
    pub(crate) fn armed(&self) -> usize {
        self.len - self.running
    }

    pub(crate) fn any_armed(&self) -> bool {
        self.armed() > 0
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, serial: Serial, deadline: Time, value: T) -> Key {
        if self.free_head == NIL {
            self.grow();
        }
        let index = self.free_head;
        let node = &mut self.nodes[index as usize];
        debug_assert!(node.serial == 0 && node.value.is_none(), "a live node is on the free list");
        self.free_head = node.next_free;
        (node.serial, node.deadline) = (serial, deadline);
        // A free node has no value to drop. An assignment would check for one, which adds 2% to
        // the time of cancelling a timer and adding another among 1,000.
        std::mem::forget(node.value.replace(value));
        self.len += 1;
        let location = node.location;
        if location < OVERDUE {
            self.defer_bucket_check(index);
        } else {
            self.link(index);
        }
        Key { serial, node: index }
    }

    /// Removes a timer and returns its value. Returns `None` for a stale key, and `Some(None)` for
    /// a timer that is running.
    #[inline(always)]
    pub(super) fn remove(&mut self, key: Key) -> Option<Option<T>> {
        if self.node(key)?.location >= OVERDUE {
            self.detach(key.node);
        }
        let node = &mut self.nodes[key.node as usize];
        (node.serial, node.next_free) = (0, self.free_head);
        let value = node.value.take();
        self.free_head = key.node;
        self.len -= 1;
        if self.len < self.shrink_below {
            self.shrink();
        }
        Some(value)
    }

    /// Gives a timer a new deadline. Returns `None` for a stale key.
    #[inline(always)]
    pub(super) fn reset(&mut self, key: Key, deadline: Time) -> Option<()> {
        let location = self.node(key)?.location;
        self.nodes[key.node as usize].deadline = deadline;
        if location < OVERDUE {
            self.defer_bucket_check(key.node);
        } else {
            self.relocate(key.node);
        }
        Some(())
    }

    pub(super) fn deadline(&self, key: Key) -> Option<Time> {
        Some(self.node(key)?.deadline)
    }

    /// The exact nearest deadline. If a timer is in the `OVERDUE` list, returns the time at which
    /// the latest pass began instead.
    pub(crate) fn next_deadline(&mut self) -> Option<Time> {
        if !self.any_armed() {
            return None;
        }
        self.move_misplaced();
        if self.buckets.any_overdue() {
            return Some(self.buckets.now());
        }
        loop {
            let first = self.heap.first();
            if let Some(bucket) =
                self.buckets.first_starting_by(first.map_or(Time::MAX, |e| e.deadline))
            {
                self.open_bucket(bucket);
            } else if !self.requeue_if_reset(first?) {
                return Some(first?.deadline);
            }
        }
    }

    /// Starts a timer pass: advances the wheel to `now`, and moves the timers that are due to the
    /// heap.
    pub(super) fn advance(&mut self, now: Time) {
        self.move_misplaced();
        let mut chain = self.buckets.replace_head(OVERDUE, NIL);
        while let Some(bucket) = self.buckets.first_starting_by(now) {
            let mut index = self.buckets.replace_head(bucket, NIL);
            while index != NIL {
                debug_assert!(
                    self.is_opened_in_time(index),
                    "a timer is due before its bucket opens"
                );
                let next = std::mem::replace(&mut self.nodes[index as usize].next, chain);
                (chain, index) = (index, next);
            }
        }
        self.buckets.advance_to(now);
        // Timers that are due later in the current tick also go to the heap. Otherwise every pass
        // in this tick would walk their bucket again.
        let end = Time::from_nanos(self.buckets.now().as_nanos() | ((1 << TICK_BITS) - 1));
        while chain != NIL {
            chain = self.move_to_heap_or_list(chain, end);
        }
    }

    /// Takes out the first timer that is due by `now`. The timer counts as running until
    /// [`finish`](Self::finish).
    pub(super) fn start_due(&mut self, now: Time) -> Option<(Key, Time, T)> {
        let Entry { deadline, serial, node } = loop {
            let first = self.heap.first().filter(|first| first.deadline <= now)?;
            if !self.requeue_if_reset(first) {
                break first;
            }
        };
        debug_assert!(self.nodes[node as usize].value.is_some(), "a due timer has no handler");
        self.unlink(node);
        self.running += 1;
        debug_assert!(self.running <= self.len, "more timers are running than exist");
        self.nodes[node as usize].location = RUNNING;
        let value = self.nodes[node as usize].value.take()?;
        Some((Key { serial, node }, deadline, value))
    }

    /// Re-arms a running timer for `next_deadline`, or ends the timer if that is `None`. A reset or
    /// a removal while the handler ran takes precedence.
    pub(super) fn finish(&mut self, key: Key, value: T, next_deadline: Option<Time>) {
        let Some(node) = self.node(key) else {
            return;
        };
        debug_assert!(matches!(node.location, RUNNING | RUNNING_RESET), "the timer is not running");
        let reset = (node.location == RUNNING_RESET).then_some(node.deadline);
        let Some(deadline) = reset.or(next_deadline) else {
            self.remove(key);
            return;
        };
        self.unlink(key.node);
        let node = &mut self.nodes[key.node as usize];
        (node.deadline, node.value) = (deadline, Some(value));
        self.link(key.node);
    }

    #[inline]
    fn node(&self, key: Key) -> Option<&Node<T>> {
        self.nodes.get(key.node as usize).filter(|node| node.serial == key.serial)
    }

    /// Queues a node to have its bucket checked against its new deadline. Checking now would stall
    /// the caller on a cache miss for the node. With a million timers that adds 8% to the time of a
    /// reset and 11% to a cancel and add, although with 1,000 timers it would save up to 8%.
    #[inline(always)]
    fn defer_bucket_check(&mut self, index: u32) {
        debug_assert!(self.unchecked_len < MAX_UNCHECKED, "a full batch was left unchecked");
        self.unchecked[self.unchecked_len % MAX_UNCHECKED] = index;
        self.unchecked_len += 1;
        if self.unchecked_len == MAX_UNCHECKED {
            self.move_misplaced();
        }
    }

    /// Moves the unchecked nodes whose bucket opens too late.
    #[inline(never)]
    fn move_misplaced(&mut self) {
        for at in 0..std::mem::take(&mut self.unchecked_len) {
            let index = self.unchecked[at];
            let Node { serial, location, deadline, .. } = self.nodes[index as usize];
            if serial != 0 && location < OVERDUE && deadline < self.buckets.start(location) {
                self.unlink(index);
                self.link(index);
            }
        }
    }

    /// Handles the reset of a timer that is in no bucket: one that is overdue, in the heap or
    /// running.
    #[inline(never)]
    fn relocate(&mut self, index: u32) {
        let Node { location, prev, deadline, .. } = self.nodes[index as usize];
        if location >= RUNNING {
            self.nodes[index as usize].location = RUNNING_RESET;
            return;
        }
        // A postponed timer can stay in the heap. A timer whose new deadline is overdue must leave
        // the heap, or the pass that reset the timer would run it.
        let stays = location == IN_HEAP
            && deadline > self.buckets.now()
            && deadline >= self.heap.deadline_at(prev as usize);
        if !stays {
            self.unlink(index);
            self.link(index);
        }
    }

    /// Moves a bucket's timers to the heap. Timers that were postponed past the bucket's end go to
    /// later buckets instead.
    fn open_bucket(&mut self, bucket: u16) {
        let end = self.buckets.end(bucket);
        let mut index = self.buckets.replace_head(bucket, NIL);
        while index != NIL {
            debug_assert!(self.is_opened_in_time(index), "a timer is due before its bucket opens");
            index = self.move_to_heap_or_list(index, end);
        }
    }

    /// Whether a node in a bucket is free, or due no earlier than the bucket's start.
    fn is_opened_in_time(&self, index: u32) -> bool {
        let Node { serial, location, deadline, .. } = self.nodes[index as usize];
        serial == 0 || deadline >= self.buckets.start(location)
    }

    /// Moves a node from an emptied list to the heap if it is due by `end`, and otherwise to the
    /// list for its deadline. A free node is just marked as unlinked. Returns the next node of the
    /// old list.
    fn move_to_heap_or_list(&mut self, index: u32, end: Time) -> u32 {
        let Node { serial, next, deadline, .. } = self.nodes[index as usize];
        if serial == 0 {
            self.nodes[index as usize].location = UNLINKED;
        } else if deadline <= end {
            self.push_heap(index);
        } else {
            self.link(index);
        }
        next
    }

    /// Moves a heap entry's timer if it was postponed since the entry was made, and returns whether
    /// it was.
    #[inline]
    fn requeue_if_reset(&mut self, entry: Entry) -> bool {
        let deadline = self.nodes[entry.node as usize].deadline;
        if deadline == entry.deadline {
            return false;
        }
        self.unlink(entry.node);
        // `relocate` leaves a timer in the heap only if the new deadline is not overdue. So if the
        // timer is due now, it was reset before this pass and belongs in it.
        if deadline <= self.buckets.now() {
            self.push_heap(entry.node);
        } else {
            self.link(entry.node);
        }
        true
    }

    #[inline]
    fn link(&mut self, index: u32) {
        let node = &mut self.nodes[index as usize];
        let (list, head) = self.buckets.push(node.deadline, index);
        (node.location, node.prev, node.next) = (list, NIL, head);
        if let Some(second) = self.nodes.get_mut(head as usize) {
            second.prev = index;
        }
    }

    #[inline]
    fn unlink(&mut self, index: u32) {
        let Node { location, prev, next, .. } = self.nodes[index as usize];
        debug_assert_ne!(location, UNLINKED, "the node is not linked");
        debug_assert!(
            location != IN_HEAP || self.heap.node_at(prev as usize) == index,
            "the node has lost its position in the heap"
        );
        if location > OVERDUE {
            return self.unlink_from_heap_or_running(location, prev);
        }
        if let Some(after) = self.nodes.get_mut(next as usize) {
            debug_assert_eq!((after.location, after.prev), (location, index), "the list is broken");
            after.prev = prev;
        }
        match self.nodes.get_mut(prev as usize) {
            Some(before) => {
                debug_assert_eq!(
                    (before.location, before.next),
                    (location, index),
                    "the list is broken"
                );
                before.next = next;
            }
            None => {
                let head = self.buckets.replace_head(location, next);
                debug_assert_eq!(head, index, "a node with no predecessor is not its list's head");
            }
        }
    }

    #[inline(never)]
    fn detach(&mut self, index: u32) {
        self.unlink(index);
        self.nodes[index as usize].location = UNLINKED;
    }

    #[inline(never)]
    fn unlink_from_heap_or_running(&mut self, location: u16, position: u32) {
        if location == IN_HEAP {
            let moved = |node: u32, to: usize| self.nodes[node as usize].prev = to as u32;
            self.heap.remove(position as usize, moved);
        } else {
            self.running -= 1;
        }
    }

    fn push_heap(&mut self, index: u32) {
        let node = &mut self.nodes[index as usize];
        node.location = IN_HEAP;
        let entry = Entry { deadline: node.deadline, serial: node.serial, node: index };
        let moved = |node: u32, to: usize| self.nodes[node as usize].prev = to as u32;
        self.heap.push(entry, moved);
    }
}

#[cfg(test)]
mod tests;
