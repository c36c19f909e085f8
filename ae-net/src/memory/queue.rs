//! A connection's output, as a queue of segments.

use std::collections::VecDeque;
use std::os::unix::fs::FileExt;
use std::{io, mem};

use bytes::Bytes;

use super::segment::SEGMENT_COST;
use super::{Buffer, Charge, Pool, Segment};

/// Copying a shared buffer that is shorter than this takes less time than sending it as a segment.
const MIN_SHARE_LEN: usize = 1 << 10;
/// With this many bytes queued, memory counts for more than that time.
const BACKLOG: u64 = 4 << 10;

pub(super) struct Segments {
    list: VecDeque<Segment>,
    /// The sums of `Segment::len` and of `Segment::weight` over the list.
    len: u64,
    weight: usize,
    /// The capacity of the list's blocks, which count towards the budget by themselves.
    blocks: usize,
    /// What else the segments hold.
    charge: Charge,
}

impl Segments {
    pub(super) fn new(charge: Charge) -> Box<Segments> {
        Box::new(Segments { list: VecDeque::new(), len: 0, weight: 0, blocks: 0, charge })
    }

    pub(super) fn capacity(&self) -> usize {
        self.list.capacity()
    }

    fn count(&mut self, segment: &Segment) {
        (self.len, self.weight) = (self.len + segment.len(), self.weight + segment.weight());
        self.blocks += segment.block_capacity();
        self.charge.set(self.charge.bytes() + segment.other_memory());
    }

    fn push_back(&mut self, segment: Segment) {
        self.count(&segment);
        self.list.push_back(segment);
    }

    fn push_front(&mut self, segment: Segment) {
        self.count(&segment);
        self.list.push_front(segment);
    }

    fn pop_front(&mut self) -> Option<Segment> {
        let segment = self.list.pop_front()?;
        (self.len, self.weight) = (self.len - segment.len(), self.weight - segment.weight());
        self.blocks -= segment.block_capacity();
        self.charge.set(self.charge.bytes() - segment.other_memory());
        Some(segment)
    }
}

/// The output that has been written and not sent. No segment in the queue is empty.
#[derive(Default)]
pub(crate) struct Queue {
    /// The segments before `last`. Most replies fit in one block, and never need this list.
    earlier: Option<Box<Segments>>,
    /// The block that copied bytes are being added to.
    last: Buffer,
}

impl Queue {
    #[inline]
    pub(crate) fn len(&self) -> u64 {
        self.earlier.as_ref().map_or(0, |earlier| earlier.len) + self.last.len() as u64
    }

    /// How many bytes the queue counts as towards `max_output`.
    #[inline]
    pub(crate) fn weight(&self) -> usize {
        self.earlier.as_ref().map_or(0, |earlier| earlier.weight) + self.last.len()
    }

    /// How many bytes the queue counts as towards the loop's budget.
    pub(crate) fn memory(&self) -> usize {
        let earlier = self.earlier.as_ref().map_or(0, |list| list.blocks + list.charge.bytes());
        earlier + self.last.capacity()
    }

    /// Queues a buffer that other connections may share. A short one is copied if that is cheaper: while
    /// the peer keeps up, or if the last block has room for most of it.
    pub(crate) fn share(&mut self, data: Bytes, pool: &Pool) {
        let fits = data.len() < self.last.room() + SEGMENT_COST;
        match data.len() < MIN_SHARE_LEN && (self.len() < BACKLOG || fits) {
            true => self.copy_in(&data, pool),
            false => self.push(Segment::Shared(data), pool),
        }
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.earlier.is_none() && self.last.block().is_none()
    }

    #[inline]
    pub(crate) fn copy_in(&mut self, data: &[u8], pool: &Pool) {
        if self.is_empty() && !data.is_empty() {
            self.last = Buffer::with_capacity(data.len(), pool);
        }
        let rest = self.last.fill(data);
        if !rest.is_empty() {
            self.copy_to_new_block(rest, pool);
        }
    }

    /// Copies `data` into a new last block. Blocks grow with the queue, so that many small writes
    /// make few segments.
    fn copy_to_new_block(&mut self, data: &[u8], pool: &Pool) {
        let grown = (4 * self.last.len()).min(64 << 10).max(if self.last.is_empty() {
            0
        } else {
            self.weight() / 4
        });
        self.seal(pool);
        self.last = Buffer::with_capacity(data.len().max(grown), pool);
        self.last.fill(data);
    }

    pub(crate) fn push(&mut self, segment: Segment, pool: &Pool) {
        if segment.len() > 0 {
            self.seal(pool);
            self.earlier.get_or_insert_with(|| pool.take_list()).push_back(segment);
        }
    }

    /// Moves the last block to the earlier segments.
    #[inline]
    fn seal(&mut self, pool: &Pool) {
        if !self.last.is_empty() {
            if self.last.len() < self.last.capacity() / 4 {
                self.last.tighten(pool);
            }
            let earlier = self.earlier.get_or_insert_with(|| pool.take_list());
            earlier.push_back(Segment::Copied(mem::take(&mut self.last)));
        }
    }

    /// The segments before the last block.
    #[inline]
    pub(crate) fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.earlier.iter().flat_map(|earlier| &earlier.list)
    }

    /// Returns all the bytes, if the last block holds the whole queue.
    #[inline]
    pub(crate) fn as_slice(&self) -> Option<&[u8]> {
        self.earlier.is_none().then_some(&self.last)
    }

    /// Returns the bytes in order, up to the first segment that is not in memory.
    pub(crate) fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let last = Some(&*self.last).filter(|last| !last.is_empty());
        self.segments().map(Segment::as_slice).chain([last]).map_while(|slice| slice)
    }

    /// Returns a copy of the bytes, with those of files. No segment may be a pipe.
    pub(crate) fn to_vec(&self) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(self.len() as usize);
        for segment in self.segments() {
            bytes.extend_from_slice(segment.as_slice().unwrap_or_default());
            if let Segment::File(file, range) = segment {
                let start = bytes.len();
                bytes.resize(start + segment.len() as usize, 0);
                file.read_exact_at(&mut bytes[start..], range.start)?;
            }
        }
        bytes.extend_from_slice(&self.last);
        Ok(bytes)
    }

    /// Replaces the first segment with `buffer`, which holds the same bytes.
    pub(crate) fn replace_first(&mut self, buffer: Buffer) {
        if let Some(earlier) = &mut self.earlier {
            let replaced = earlier.pop_front();
            debug_assert_eq!(replaced.map(|first| first.len()), Some(buffer.len() as u64));
            earlier.push_front(Segment::Copied(buffer));
        }
    }

    /// Removes `count` bytes that have been sent from the front of the queue.
    #[inline]
    pub(crate) fn consume(&mut self, count: usize, pool: &Pool) {
        match self.earlier {
            None => self.last.consume(count, pool),
            Some(_) => self.consume_segments(count, pool),
        }
    }

    fn consume_segments(&mut self, mut count: usize, pool: &Pool) {
        while let Some(earlier) = &mut self.earlier {
            match earlier.pop_front() {
                Some(first) if first.len() <= count as u64 => {
                    count -= first.len() as usize;
                    first.release(true, pool);
                }
                Some(mut first) => {
                    first.advance(count, pool);
                    return earlier.push_front(first);
                }
                None => self.earlier.take().into_iter().for_each(|list| pool.give_list(list)),
            }
        }
        self.last.consume(count, pool);
    }

    pub(crate) fn clear(&mut self, pool: &Pool) {
        for segment in self.earlier.take().into_iter().flat_map(|earlier| earlier.list) {
            segment.release(false, pool);
        }
        self.last.clear(pool);
    }
}
