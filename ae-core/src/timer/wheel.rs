//! A timing wheel that keeps exact deadlines.
//!
//! Most timers are cancelled or pushed back long before they are due, so sorting them is wasted.
//! Here a timer waits unsorted in a bucket, which is a linked list, and adding or cancelling it is
//! O(1). Only when a bucket may hold the nearest deadline are its timers moved to a heap, which
//! gives the exact order. A timer makes that move at most once each time it is set.
//!
//! A timer that is reset stays where it is if it will be looked at in time there, and is moved
//! then. So an idle timeout that is pushed back on every request costs one store each time.
//! Likewise a cancelled timer's node stays in its bucket, where the next timer may find it well
//! placed. Both spare the neighbours in the list, which among many timers are not in the cache.

mod memory;

use super::buckets::{Buckets, NIL, OVERDUE, TICK_BITS};
use super::heap::{Entry, Heap};
use crate::Time;
use crate::serial::Serial;

/// The values of `Node::place` that are not lists.
const IN_HEAP: u16 = OVERDUE + 1;
const RUNNING: u16 = OVERDUE + 2;
/// Running, and given a new deadline, which counts from when it returns.
const RUNNING_RESET: u16 = OVERDUE + 3;
/// Free, and in no bucket.
const NOWHERE: u16 = OVERDUE + 4;

/// How many timers may wait to have their bucket checked.
const BATCH: usize = 64;

/// Names a node for as long as it holds the same timer.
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
    /// In the heap, this is the position there.
    prev: u32,
    next: u32,
    next_free: u32,
    place: u16,
    /// Missing while the timer runs.
    value: Option<T>,
}

pub(crate) struct Wheel<T> {
    nodes: Vec<Node<T>>,
    free: u32,
    len: usize,
    running: usize,
    /// Try to shrink `nodes` when fewer timers than this are left.
    shrink_below: usize,
    buckets: Buckets,
    /// Nodes whose bucket may open too late. They are moved before any bucket is looked at.
    unchecked: [u32; BATCH],
    unchecked_len: usize,
    /// An entry's deadline may be earlier than its node's, which is the true one.
    heap: Heap,
}

impl<T> Wheel<T> {
    pub(crate) fn new(now: Time) -> Self {
        Wheel {
            nodes: Vec::new(),
            free: NIL,
            len: 0,
            running: 0,
            shrink_below: 0,
            buckets: Buckets::new(now),
            unchecked: [NIL; BATCH],
            unchecked_len: 0,
            heap: Heap::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// How many timers are waiting for their time, as opposed to running.
    pub(crate) fn armed(&self) -> usize {
        self.len - self.running
    }

    pub(crate) fn any_armed(&self) -> bool {
        self.armed() > 0
    }

    #[inline(always)]
    pub(super) fn insert(&mut self, serial: Serial, deadline: Time, value: T) -> Key {
        if self.free == NIL {
            self.grow();
        }
        let index = self.free;
        let node = &mut self.nodes[index as usize];
        debug_assert!(node.serial == 0 && node.value.is_none(), "a live node is on the free list");
        self.free = node.next_free;
        (node.serial, node.deadline) = (serial, deadline);
        // A free node has no value to drop. An assignment would check for one, which adds 2% to
        // the time of cancelling a timer and adding another among 1,000.
        std::mem::forget(node.value.replace(value));
        self.len += 1;
        let place = node.place;
        if place < OVERDUE {
            self.check_later(index);
        } else {
            self.link(index);
        }
        Key { serial, node: index }
    }

    /// `None` for a stale key, and `Some(None)` for a timer that is running.
    #[inline(always)]
    pub(super) fn remove(&mut self, key: Key) -> Option<Option<T>> {
        if self.node(key)?.place >= OVERDUE {
            self.detach(key.node);
        }
        let node = &mut self.nodes[key.node as usize];
        (node.serial, node.next_free) = (0, self.free);
        let value = node.value.take();
        self.free = key.node;
        self.len -= 1;
        if self.len < self.shrink_below {
            self.shrink();
        }
        Some(value)
    }

    /// `None` for a stale key.
    #[inline(always)]
    pub(super) fn reset(&mut self, key: Key, deadline: Time) -> Option<()> {
        let place = self.node(key)?.place;
        self.nodes[key.node as usize].deadline = deadline;
        if place < OVERDUE {
            self.check_later(key.node);
        } else {
            self.relocate(key.node);
        }
        Some(())
    }

    pub(super) fn deadline(&self, key: Key) -> Option<Time> {
        Some(self.node(key)?.deadline)
    }

    /// The nearest deadline, exactly. For one that the last pass has covered, that pass's time.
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
            if let Some(bucket) = self.buckets.first_by(first.map_or(Time::MAX, |e| e.deadline)) {
                self.open(bucket);
            } else if !self.requeue_if_reset(first?) {
                return Some(first?.deadline);
            }
        }
    }

    /// Starts a pass: moves the wheel to `now`, and what is due by then to the heap.
    pub(super) fn advance(&mut self, now: Time) {
        self.move_misplaced();
        let mut chain = self.buckets.replace(OVERDUE, NIL);
        while let Some(bucket) = self.buckets.first_by(now) {
            let mut index = self.buckets.replace(bucket, NIL);
            while index != NIL {
                debug_assert!(
                    self.is_opened_in_time(index),
                    "a timer is due before its bucket opens"
                );
                let next = std::mem::replace(&mut self.nodes[index as usize].next, chain);
                (chain, index) = (index, next);
            }
        }
        self.buckets.turn_to(now);
        // What is left of the present tick goes too, or every pass would walk over it again.
        let end = Time::from_nanos(self.buckets.now().as_nanos() | ((1 << TICK_BITS) - 1));
        while chain != NIL {
            chain = self.sort_out(chain, end);
        }
    }

    /// Takes out the first timer that is due by `now`. It is running until [`finish`](Self::finish).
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
        self.nodes[node as usize].place = RUNNING;
        let value = self.nodes[node as usize].value.take()?;
        Some((Key { serial, node }, deadline, value))
    }

    /// Sets a running timer `again`, or ends it. A reset or a removal while it ran comes first.
    pub(super) fn finish(&mut self, key: Key, value: T, again: Option<Time>) {
        let Some(node) = self.node(key) else {
            return;
        };
        debug_assert!(matches!(node.place, RUNNING | RUNNING_RESET), "the timer is not running");
        let reset = (node.place == RUNNING_RESET).then_some(node.deadline);
        let Some(deadline) = reset.or(again) else {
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

    /// Has a node's bucket checked against its new deadline later on. To decide now would stall
    /// the caller until the node has come from memory. Among a million timers that adds 8% to the
    /// time of a reset and 11% to a cancel and add. Among 1,000 it would save up to 8%.
    #[inline(always)]
    fn check_later(&mut self, index: u32) {
        debug_assert!(self.unchecked_len < BATCH, "a full batch was left unchecked");
        self.unchecked[self.unchecked_len % BATCH] = index;
        self.unchecked_len += 1;
        if self.unchecked_len == BATCH {
            self.move_misplaced();
        }
    }

    /// Moves the unchecked nodes whose bucket opens too late.
    #[inline(never)]
    fn move_misplaced(&mut self) {
        for at in 0..std::mem::take(&mut self.unchecked_len) {
            let index = self.unchecked[at];
            let Node { serial, place, deadline, .. } = self.nodes[index as usize];
            if serial != 0 && place < OVERDUE && deadline < self.buckets.start(place) {
                self.unlink(index);
                self.link(index);
            }
        }
    }

    /// Moves a timer that was reset and is in no bucket.
    #[inline(never)]
    fn relocate(&mut self, index: u32) {
        let Node { place, prev, deadline, .. } = self.nodes[index as usize];
        if place >= RUNNING {
            self.nodes[index as usize].place = RUNNING_RESET;
            return;
        }
        // One that is overdue leaves the heap, or the pass that reset it would run it.
        let stays = place == IN_HEAP
            && deadline > self.buckets.now()
            && deadline >= self.heap.deadline_at(prev as usize);
        if !stays {
            self.unlink(index);
            self.link(index);
        }
    }

    /// Sorts a bucket's timers into the heap, but for those that were pushed back beyond it.
    fn open(&mut self, bucket: u16) {
        let end = self.buckets.end(bucket);
        let mut index = self.buckets.replace(bucket, NIL);
        while index != NIL {
            debug_assert!(self.is_opened_in_time(index), "a timer is due before its bucket opens");
            index = self.sort_out(index, end);
        }
    }

    /// Whether a node in a bucket is free, or due no earlier than the bucket's start.
    fn is_opened_in_time(&self, index: u32) -> bool {
        let Node { serial, place, deadline, .. } = self.nodes[index as usize];
        serial == 0 || deadline >= self.buckets.start(place)
    }

    /// Places a node of a list that was taken: in the heap if it is due by `end`. Returns the next.
    fn sort_out(&mut self, index: u32, end: Time) -> u32 {
        let Node { serial, next, deadline, .. } = self.nodes[index as usize];
        if serial == 0 {
            self.nodes[index as usize].place = NOWHERE;
        } else if deadline <= end {
            self.push_heap(index);
        } else {
            self.link(index);
        }
        next
    }

    /// Moves the timer of a heap entry that is out of date, and says whether it did.
    #[inline]
    fn requeue_if_reset(&mut self, entry: Entry) -> bool {
        let deadline = self.nodes[entry.node as usize].deadline;
        if deadline == entry.deadline {
            return false;
        }
        self.unlink(entry.node);
        // It was not overdue when it was reset, so if it is due now it belongs in this pass.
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
        (node.place, node.prev, node.next) = (list, NIL, head);
        if let Some(second) = self.nodes.get_mut(head as usize) {
            second.prev = index;
        }
    }

    #[inline]
    fn unlink(&mut self, index: u32) {
        let Node { place, prev, next, .. } = self.nodes[index as usize];
        debug_assert_ne!(place, NOWHERE, "the node is not linked");
        debug_assert!(
            place != IN_HEAP || self.heap.node_at(prev as usize) == index,
            "the node has lost its position in the heap"
        );
        if place > OVERDUE {
            return self.leave_heap_or_handler(place, prev);
        }
        if let Some(after) = self.nodes.get_mut(next as usize) {
            debug_assert_eq!((after.place, after.prev), (place, index), "the list is broken");
            after.prev = prev;
        }
        match self.nodes.get_mut(prev as usize) {
            Some(before) => {
                debug_assert_eq!((before.place, before.next), (place, index), "the list is broken");
                before.next = next;
            }
            None => {
                let head = self.buckets.replace(place, next);
                debug_assert_eq!(head, index, "a node with no predecessor is not its list's head");
            }
        }
    }

    #[inline(never)]
    fn detach(&mut self, index: u32) {
        self.unlink(index);
        self.nodes[index as usize].place = NOWHERE;
    }

    #[inline(never)]
    fn leave_heap_or_handler(&mut self, place: u16, position: u32) {
        if place == IN_HEAP {
            let moved = |node: u32, to: usize| self.nodes[node as usize].prev = to as u32;
            self.heap.remove(position as usize, moved);
        } else {
            self.running -= 1;
        }
    }

    fn push_heap(&mut self, index: u32) {
        let node = &mut self.nodes[index as usize];
        node.place = IN_HEAP;
        let entry = Entry { deadline: node.deadline, serial: node.serial, node: index };
        let moved = |node: u32, to: usize| self.nodes[node as usize].prev = to as u32;
        self.heap.push(entry, moved);
    }
}

#[cfg(test)]
mod tests;
