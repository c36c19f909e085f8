//! The kinds of piece that output is made of.

use std::fs::File;
use std::io::{PipeReader, PipeWriter};
use std::ops::Range;
use std::rc::Rc;

use bytes::{Buf, Bytes};

use super::{Block, Buffer, Pool};

/// What a range of a file counts towards `max_output`. It holds a descriptor, and no bytes.
const FILE_WEIGHT: usize = 4 << 10;

pub(crate) struct Pipe {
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
    /// So many bytes, which were spliced into a pipe.
    Piped(Pipe, usize),
}

impl Segment {
    /// `data` without a copy, if it is a large part of `block`. A small one would pin too much.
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

    /// What it counts towards `max_output`.
    pub(crate) fn weight(&self) -> usize {
        match self {
            Segment::File(..) => FILE_WEIGHT,
            _ => self.as_slice().map_or(0, <[u8]>::len),
        }
    }

    /// Takes off the first `count` bytes, which are not all of them.
    pub(super) fn advance(&mut self, count: usize, pool: &Pool) {
        match self {
            Segment::Copied(buffer) => buffer.consume(count, pool),
            Segment::Lent(_, range) => range.start += count,
            Segment::Shared(bytes) => bytes.advance(count),
            Segment::File(_, range) => range.start += count as u64,
            Segment::Piped(_, len) => *len -= count,
        }
    }

    /// Gives the pool what it can use of a segment that has been sent, or is dropped.
    pub(super) fn release(self, was_sent: bool, pool: &Pool) {
        match self {
            Segment::Copied(mut buffer) => buffer.clear(pool),
            Segment::Lent(block, _) => pool.give_block(block),
            Segment::Piped(pipe, _) if was_sent => pool.give_pipe(pipe),
            _ => {}
        }
    }
}
