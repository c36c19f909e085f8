//! The kinds of segment that the output queue holds.

use std::fs::File;
use std::io::{PipeReader, PipeWriter};
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::{Buf, Bytes};

use super::{Block, Buffer, Pool};

/// How many bytes a range of a file counts as towards `max_output`. The range holds a descriptor,
/// and no memory.
const FILE_WEIGHT: usize = 4 << 10;

/// A write of at least this many bytes of the input that `on_data` was given shares the input's block
/// instead of copying. That copy would be the whole user-space cost of an echo or a proxy.
pub(crate) const MIN_LEND_LEN: usize = 16 << 10;

/// The memory that a segment takes in a list, which has room for up to twice as many.
pub(super) const SEGMENT_COST: usize = 2 * size_of::<Segment>();

/// How many pipes the loops of this process have.
static PIPES: AtomicUsize = AtomicUsize::new(0);

/// One of the pipes that the process may have.
pub(crate) struct PipePermit(());

impl PipePermit {
    #[cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "only Linux splices"))]
    pub(crate) fn take(most: usize) -> Option<PipePermit> {
        let permit = (PIPES.fetch_add(1, Ordering::Relaxed), PipePermit(()));
        (permit.0 < most).then_some(permit.1)
    }
}

impl Drop for PipePermit {
    fn drop(&mut self) {
        PIPES.fetch_sub(1, Ordering::Relaxed);
    }
}

pub(crate) struct Pipe {
    pub(crate) _permit: PipePermit,
    pub(crate) reader: PipeReader,
    #[cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "only Linux splices"))]
    pub(crate) writer: PipeWriter,
}

pub(crate) enum Segment {
    Copied(Buffer),
    /// Input that is passed on in the block that it was read into.
    Lent(Rc<Block>, Range<usize>),
    Shared(Bytes),
    File(Rc<File>, Range<u64>),
    /// A pipe, and the number of bytes that were spliced into it.
    Piped(Pipe, usize),
}

impl Segment {
    /// Makes a segment that shares `block`, if `data` is at least a quarter of the block. A smaller
    /// part would pin too much memory.
    #[inline]
    pub(crate) fn lent(block: &Rc<Block>, data: &[u8]) -> Option<Segment> {
        let range = block.locate(data).filter(|range| range.len() >= block.capacity() / 4)?;
        Some(Segment::Lent(Rc::clone(block), range))
    }

    /// The bytes, if they are in memory.
    pub(crate) fn as_slice(&self) -> Option<&[u8]> {
        match self {
            Segment::Copied(buffer) => Some(buffer),
            Segment::Lent(block, range) => Some(block.slice(range.clone())),
            Segment::Shared(bytes) => Some(bytes),
            Segment::File(..) | Segment::Piped(..) => None,
        }
    }

    pub(crate) fn len(&self) -> u64 {
        match self {
            Segment::File(_, range) => range.end - range.start,
            Segment::Piped(_, len) => *len as u64,
            _ => self.weight() as u64,
        }
    }

    /// How many bytes the segment counts as towards `max_output`.
    pub(crate) fn weight(&self) -> usize {
        match self {
            Segment::File(..) => FILE_WEIGHT,
            _ => self.as_slice().map_or(0, <[u8]>::len),
        }
    }

    /// The capacity of the block that the segment keeps from being freed.
    pub(super) fn block_capacity(&self) -> usize {
        match self {
            Segment::Copied(buffer) => buffer.capacity(),
            Segment::Lent(block, _) => block.capacity(),
            _ => 0,
        }
    }

    /// What else the segment counts as towards the loop's budget.
    pub(super) fn other_memory(&self) -> usize {
        let is_counted = matches!(self, Segment::Shared(_) | Segment::Piped(..));
        SEGMENT_COST + if is_counted { self.len() as usize } else { 0 }
    }

    /// Removes the first `count` bytes, which must be fewer than the segment has.
    pub(super) fn advance(&mut self, count: usize, pool: &Pool) {
        match self {
            Segment::Copied(buffer) => buffer.consume(count, pool),
            Segment::Lent(_, range) => range.start += count,
            Segment::Shared(bytes) => bytes.advance(count),
            Segment::File(_, range) => range.start += count as u64,
            Segment::Piped(_, len) => *len -= count,
        }
    }

    /// Returns the segment's block or pipe to the pool. A pipe that was not sent still has bytes in
    /// it, and is closed instead.
    pub(super) fn release(self, was_sent: bool, pool: &Pool) {
        match self {
            Segment::Copied(mut buffer) => buffer.clear(pool),
            Segment::Lent(block, _) => pool.give_block(block),
            Segment::Piped(pipe, _) if was_sent => pool.give_pipe(pipe),
            _ => {}
        }
    }
}
