//! A timing wheel that keeps exact deadlines.
//!
//! Most timers are cancelled or pushed back long before they are due, so sorting them is wasted.
//! Here a timer waits unsorted in a bucket, which is a linked list, and adding or cancelling it is
//! O(1). Only when a bucket may hold the nearest deadline are its timers moved to a heap, which
//! gives the exact order. A timer makes that move at most once each time it is set.
//!
//! Buckets come in levels of 64. A bucket of level 0 spans about a millisecond, and each level is
//! 64 times coarser. The level is that of the highest digit in which the deadline differs from the
//! wheel's time, so the buckets' numbers are in order of time.

use super::heap::{Entry, Heap};
use crate::Time;
use crate::serial::Serial;

const TICK_BITS: u32 = 20;
const DIGIT_BITS: u32 = 6;
const SLOTS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = (u64::BITS - TICK_BITS).div_ceil(DIGIT_BITS) as usize;

/// The list of timers that were set for a time that the last pass has covered. Only the next pass
/// looks at it, which is why a timer without a delay cannot keep a pass going.
const OVERDUE: u16 = (LEVELS * SLOTS) as u16;
/// The values of `Node::place` that are not lists.
const IN_HEAP: u16 = OVERDUE + 1;
const RUNNING: u16 = OVERDUE + 2;
/// Running, and given a new deadline, which counts from when it returns.
const RUNNING_RESET: u16 = OVERDUE + 3;
const FREE: u16 = OVERDUE + 4;

const NIL: u32 = u32::MAX;
/// A table of no more nodes than this is not worth shrinking.
const KEEP: usize = 4096;

/// Names a node for as long as it holds the same timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Key {
    serial: Serial,
    node: u32,
}

struct Node<T> {
    /// Zero when the node is free.
    serial: Serial,
    deadline: Time,
    /// In the heap, this is the position there.
    prev: u32,
    next: u32,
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
    heads: Box<[u32; OVERDUE as usize + 1]>,
    /// A bit for each list that is not empty, by level, with `OVERDUE` last.
    occupied: [u64; LEVELS + 1],
    heap: Heap,
    /// When the last pass began.
    now: Time,
}

impl<T> Wheel<T> {
    pub(crate) fn new(now: Time) -> Self {
        Wheel {
            nodes: Vec::new(),
            free: NIL,
            len: 0,
            running: 0,
            shrink_below: 0,
            heads: Box::new([NIL; OVERDUE as usize + 1]),
            occupied: [0; LEVELS + 1],
            heap: Heap::default(),
            now,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Whether any timer is waiting for its time, as opposed to running.
    pub(crate) fn any_armed(&self) -> bool {
        self.len > self.running
    }

    #[inline]
    pub(super) fn insert(&mut self, serial: Serial, deadline: Time, value: T) -> Key {
        if self.free == NIL {
            self.grow();
        }
        let index = self.free;
        let node = &mut self.nodes[index as usize];
        self.free = node.next;
        (node.serial, node.deadline, node.value) = (serial, deadline, Some(value));
        self.len += 1;
        self.link(index);
        Key { serial, node: index }
    }

    /// `None` for a stale key, and `Some(None)` for a timer that is running.
    #[inline]
    pub(super) fn remove(&mut self, key: Key) -> Option<Option<T>> {
        self.node(key)?;
        self.unlink(key.node);
        let node = &mut self.nodes[key.node as usize];
        (node.serial, node.place, node.next) = (0, FREE, self.free);
        let value = node.value.take();
        self.free = key.node;
        self.len -= 1;
        if self.len < self.shrink_below {
            self.shrink();
        }
        Some(value)
    }

    /// `None` for a stale key.
    #[inline]
    pub(super) fn reset(&mut self, key: Key, deadline: Time) -> Option<()> {
        let node = self.node(key)?;
        let (place, later) = (node.place, deadline >= node.deadline);
        self.nodes[key.node as usize].deadline = deadline;
        if place >= RUNNING {
            self.nodes[key.node as usize].place = RUNNING_RESET;
        } else if !(later && place < OVERDUE) {
            // A timer that is pushed back stays where it is, until its bucket is opened.
            self.unlink(key.node);
            self.link(key.node);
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
        if self.heads[OVERDUE as usize] != NIL {
            return Some(self.now);
        }
        while let Some((bucket, start)) = self.first_bucket()
            && self.heap.first().is_none_or(|first| start <= first.deadline)
        {
            let mut index = self.take_list(bucket);
            while index != NIL {
                let Node { next, deadline, .. } = self.nodes[index as usize];
                if self.list_for(deadline) == bucket {
                    self.push_heap(index);
                } else {
                    self.link(index);
                }
                index = next;
            }
        }
        self.heap.first().map(|first| first.deadline)
    }

    /// Starts a pass: moves the wheel to `now`, and what is due by then to the heap.
    pub(super) fn advance(&mut self, now: Time) {
        // Buckets are numbered from the wheel's time, so those that it enters or passes are emptied
        // before it moves. The others keep their numbers.
        let mut chain = self.take_list(OVERDUE);
        while let Some((bucket, start)) = self.first_bucket()
            && start <= now
        {
            let mut index = self.take_list(bucket);
            while index != NIL {
                let next = std::mem::replace(&mut self.nodes[index as usize].next, chain);
                (chain, index) = (index, next);
            }
        }
        self.now = self.now.max(now);
        while chain != NIL {
            let Node { next, deadline, .. } = self.nodes[chain as usize];
            // What is left of the present tick goes too, or every pass would walk over it again.
            if deadline.as_nanos() >> TICK_BITS <= self.now.as_nanos() >> TICK_BITS {
                self.push_heap(chain);
            } else {
                self.link(chain);
            }
            chain = next;
        }
    }

    /// Takes out the first timer that is due by `now`. It is running until [`finish`](Self::finish).
    pub(super) fn start_due(&mut self, now: Time) -> Option<(Key, Time, T)> {
        let Entry { deadline, serial, node } = self.heap.first().filter(|e| e.deadline <= now)?;
        self.unlink(node);
        self.running += 1;
        self.nodes[node as usize].place = RUNNING;
        let value = self.nodes[node as usize].value.take()?;
        Some((Key { serial, node }, deadline, value))
    }

    /// Sets a running timer `again`, or ends it. A reset or a removal while it ran comes first.
    pub(super) fn finish(&mut self, key: Key, value: T, again: Option<Time>) {
        let Some(node) = self.node(key) else {
            return;
        };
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

    #[inline]
    fn list_for(&self, deadline: Time) -> u16 {
        if deadline <= self.now {
            return OVERDUE;
        }
        let tick = deadline.as_nanos() >> TICK_BITS;
        let differing = tick ^ (self.now.as_nanos() >> TICK_BITS);
        let level = (differing | 1).ilog2() / DIGIT_BITS;
        let slot = (tick >> (level * DIGIT_BITS)) as usize % SLOTS;
        (level as usize * SLOTS + slot) as u16
    }

    /// The earliest bucket that is not empty, and when its span starts.
    fn first_bucket(&self) -> Option<(u16, Time)> {
        let level = self.occupied[..LEVELS].iter().position(|&bits| bits != 0)?;
        let slot = self.occupied[level].trailing_zeros();
        let shift = TICK_BITS + level as u32 * DIGIT_BITS;
        let digits = (self.now.as_nanos() >> shift) & !(SLOTS as u64 - 1) | u64::from(slot);
        let bucket = level * SLOTS + slot as usize;
        Some((bucket as u16, Time::from_nanos(digits << shift)))
    }

    #[inline]
    fn take_list(&mut self, list: u16) -> u32 {
        self.occupied[list as usize / SLOTS] &= !(1 << (list as usize % SLOTS));
        std::mem::replace(&mut self.heads[list as usize], NIL)
    }

    #[inline]
    fn link(&mut self, index: u32) {
        let list = self.list_for(self.nodes[index as usize].deadline);
        let head = std::mem::replace(&mut self.heads[list as usize], index);
        let node = &mut self.nodes[index as usize];
        (node.place, node.prev, node.next) = (list, NIL, head);
        match self.nodes.get_mut(head as usize) {
            Some(second) => second.prev = index,
            None => self.occupied[list as usize / SLOTS] |= 1 << (list as usize % SLOTS),
        }
    }

    #[inline]
    fn unlink(&mut self, index: u32) {
        let Node { place, prev, next, .. } = self.nodes[index as usize];
        if place > OVERDUE {
            return self.leave_heap_or_handler(place, prev);
        }
        if let Some(after) = self.nodes.get_mut(next as usize) {
            after.prev = prev;
        }
        match self.nodes.get_mut(prev as usize) {
            Some(before) => before.next = next,
            None if next == NIL => _ = self.take_list(place),
            None => self.heads[place as usize] = next,
        }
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

    /// Adds one free node.
    fn grow(&mut self) {
        let index = u32::try_from(self.nodes.len()).ok().filter(|&index| index != NIL);
        self.free = index.expect("a loop holds fewer than 2^32 timers");
        let (deadline, value) = (Time::MAX, None);
        self.nodes.push(Node { serial: 0, deadline, prev: NIL, next: NIL, place: FREE, value });
        self.heap.fit(self.nodes.capacity());
        self.shrink_below = if self.nodes.len() > KEEP { self.nodes.len() / 8 } else { 0 };
    }

    /// Gives back the free nodes at the end of the table, and has the lowest ones used first so
    /// that more can go next time. Keys are indices, so no live node can move.
    #[cold]
    fn shrink(&mut self) {
        let used = self.nodes.iter().rposition(|node| node.place != FREE).map_or(0, |i| i + 1);
        self.nodes.truncate(used.max(KEEP));
        self.nodes.shrink_to_fit();
        self.heap.fit(self.nodes.len());
        self.free = NIL;
        for (index, node) in self.nodes.iter_mut().enumerate().rev() {
            if node.place == FREE {
                node.next = std::mem::replace(&mut self.free, index as u32);
            }
        }
        // Each try costs a walk of the table, so the next waits until half the timers are gone.
        self.shrink_below = if self.nodes.len() > KEEP { self.len / 2 + 1 } else { 0 };
        self.shrink_below = self.shrink_below.min(self.len);
    }
}

#[cfg(test)]
mod tests;
