//! Contiguous bytes in one block of the pool.

use std::ops::Deref;
use std::rc::Rc;

use super::{Block, Pool};

/// Copying this many bytes costs less than the read that brought them.
const SHORT: usize = 32 << 10;

#[derive(Default)]
pub(crate) struct Buffer(Option<Rc<Block>>);

impl Buffer {
    /// An empty buffer with room for at least `capacity` bytes.
    #[inline]
    pub(crate) fn with_capacity(capacity: usize, pool: &Pool) -> Buffer {
        Buffer(Some(pool.take_block(capacity)))
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |block| block.end - block.start.get())
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub(crate) fn block(&self) -> Option<&Rc<Block>> {
        self.0.as_ref()
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.0.as_ref().map_or(0, |block| block.capacity())
    }

    /// Returns the free space after the bytes. There is none while the block is shared.
    #[inline]
    pub(crate) fn spare(&mut self) -> &mut [u8] {
        self.0.as_mut().and_then(Rc::get_mut).map_or(&mut [], Block::spare)
    }

    /// The length of the [spare](Self::spare) space.
    pub(crate) fn room(&self) -> usize {
        self.0
            .as_ref()
            .filter(|block| Rc::strong_count(block) == 1)
            .map_or(0, |block| block.capacity() - block.end)
    }

    /// Appends the first `count` bytes of the [spare](Self::spare) space, which the caller has
    /// filled.
    #[inline]
    pub(crate) fn advance(&mut self, count: usize) {
        if let Some(block) = self.0.as_mut().and_then(Rc::get_mut) {
            block.end += count;
            debug_assert!(block.end <= block.capacity());
        }
    }

    /// Appends as much of `data` as there is room for, and returns the rest.
    #[inline]
    pub(crate) fn fill<'a>(&mut self, data: &'a [u8]) -> &'a [u8] {
        let Some(block) = self.0.as_mut().and_then(Rc::get_mut) else { return data };
        let spare = block.spare();
        let (fits, rest) = data.split_at(data.len().min(spare.len()));
        spare[..fits.len()].copy_from_slice(fits);
        block.end += fits.len();
        rest
    }

    /// Moves the bytes to a block of at least `capacity`.
    pub(crate) fn move_to(&mut self, capacity: usize, pool: &Pool) {
        debug_assert!(capacity >= self.len());
        self.move_into(Buffer::with_capacity(capacity, pool), pool);
    }

    fn move_into(&mut self, mut moved: Buffer, pool: &Pool) {
        moved.fill(self);
        self.clear(pool);
        *self = moved;
    }

    #[inline]
    pub(crate) fn consume(&mut self, count: usize, pool: &Pool) {
        debug_assert!(count <= self.len());
        match &self.0 {
            Some(block) if count < self.len() => block.start.update(|start| start + count),
            _ => self.clear(pool),
        }
    }

    #[inline]
    pub(crate) fn clear(&mut self, pool: &Pool) {
        if let Some(block) = self.0.take() {
            pool.give_block(block);
        }
    }

    /// Returns an empty block to the pool, and moves a short remainder to a block of its own size. A
    /// long one is probably still growing, and is left for the pool's next trim to
    /// [tighten](Self::tighten) unless it wastes a great deal.
    #[inline]
    pub(crate) fn shrink(&mut self, pool: &Pool) {
        if self.is_empty() {
            self.clear(pool);
        } else if self.len() <= SHORT.max(self.capacity() / 16) {
            self.tighten(pool);
        } else {
            pool.note_loose_block();
        }
    }

    /// Makes the bytes cost no more than twice their size and 1 KiB.
    pub(crate) fn tighten(&mut self, pool: &Pool) {
        if self.0.as_ref().is_some_and(|block| block.is_loose()) {
            self.move_into(
                Buffer(Some(pool.take_exact_block(Block::tight_capacity(self.len())))),
                pool,
            );
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], |block| block.slice(block.start.get()..block.end))
    }
}
