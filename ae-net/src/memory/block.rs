//! One allocation of bytes, which a buffer fills and segments of output may share.

use std::cell::Cell;
use std::ops::Range;

use super::Charge;

/// Large blocks are aligned to a page. The allocator puts them 16 bytes past a page boundary, and
/// the kernel copies from the starts of pages. On AMD processors that small offset makes the copy
/// several times slower, which was a third of the time of a bulk proxy.
const PAGE: usize = 4096;
const MIN_ALIGNED_LEN: usize = 16 << 10;

/// What a block may waste beyond the size of its bytes. With the block's own fields that is 1 KiB.
const SLACK: usize = 896;

pub(crate) struct Block {
    /// The allocation. It starts zeroed, so that a read needs no `unsafe` to fill it.
    memory: Box<[u8]>,
    /// The part of `memory` that remains after alignment. Other offsets are relative to its start.
    usable: Range<usize>,
    /// The bytes of the owning buffer are `start..end`. `start` is a `Cell`, so that the buffer can
    /// consume bytes while the block is shared.
    pub(super) start: Cell<usize>,
    pub(super) end: usize,
    _charge: Charge,
}

impl Block {
    pub(super) fn new(charge: Charge) -> Block {
        let capacity = charge.bytes();
        let alignment = if capacity < MIN_ALIGNED_LEN { 1 } else { PAGE };
        let memory: Box<[u8]> = vec![0; capacity + alignment - 1].into();
        let first = memory.as_ptr().addr().wrapping_neg() % alignment;
        Block {
            memory,
            usable: first..first + capacity,
            start: Cell::new(0),
            end: 0,
            _charge: charge,
        }
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.usable.end - self.usable.start
    }

    #[inline]
    pub(super) fn slice(&self, range: Range<usize>) -> &[u8] {
        &self.memory[self.usable.start + range.start..self.usable.start + range.end]
    }

    #[inline]
    pub(super) fn spare(&mut self) -> &mut [u8] {
        &mut self.memory[self.usable.start + self.end..self.usable.end]
    }

    /// Whether the block takes more than twice the size of its bytes and a little.
    pub(super) fn is_loose(&self) -> bool {
        self.memory.len() > 2 * (self.end - self.start.get()) + SLACK
    }

    /// Returns the smallest capacity for `len` bytes with which a block is not loose. The pool has
    /// powers of two, and those are too large only if their alignment makes them so.
    pub(super) fn tight_capacity(len: usize) -> usize {
        let pooled = len.next_power_of_two();
        if pooled < MIN_ALIGNED_LEN || pooled + PAGE <= 2 * len + SLACK { pooled } else { len }
    }

    /// Returns the range that `data` occupies, if `data` is a part of this block.
    pub(super) fn locate(&self, data: &[u8]) -> Option<Range<usize>> {
        let start = data.as_ptr().addr().checked_sub(self.slice(0..0).as_ptr().addr())?;
        (start + data.len() <= self.end).then_some(start..start + data.len())
    }
}
