//! One allocation of bytes, which a buffer fills and segments of output may share.

use std::cell::Cell;
use std::ops::Range;

pub(crate) struct Block {
    /// It is zeroed when it is made, so that a read needs no `unsafe` to fill it.
    pub(super) bytes: Box<[u8]>,
    /// The buffer that owns the block holds `start..end`. It can consume while the block is shared.
    pub(super) start: Cell<usize>,
    pub(super) end: usize,
}

impl Block {
    pub(super) fn new(capacity: usize) -> Block {
        Block { bytes: vec![0; capacity].into(), start: Cell::new(0), end: 0 }
    }

    /// Where `data` is, if it is a part of this block.
    pub(super) fn locate(&self, data: &[u8]) -> Option<Range<usize>> {
        let start = data.as_ptr().addr().checked_sub(self.bytes.as_ptr().addr())?;
        (start + data.len() <= self.end).then_some(start..start + data.len())
    }
}
