//! Contiguous bytes in one block of the pool.

use std::ops::Deref;

use super::pool::{Block, Pool};

#[derive(Default)]
pub(crate) struct Buffer(Option<Box<Block>>);

impl Buffer {
    /// How many bytes can be pushed without moving any.
    #[inline]
    pub(super) fn room(&self) -> usize {
        self.0.as_ref().map_or(0, |block| block.bytes.capacity() - block.bytes.len())
    }

    /// Makes room for `len` more bytes, and returns the vector to append them to.
    #[inline]
    pub(super) fn reserve(&mut self, len: usize, pool: &Pool) -> &mut Vec<u8> {
        if self.0.is_some() && self.room() < len {
            // Room for at least half as much again keeps the cost of moving linear.
            self.move_to(self.len() + len.max(self.len() / 2), pool);
        }
        &mut self.0.get_or_insert_with(|| pool.take_block(len)).bytes
    }

    #[inline]
    pub(crate) fn push(&mut self, data: &[u8], pool: &Pool) {
        if !data.is_empty() {
            self.reserve(data.len(), pool).extend_from_slice(data);
        }
    }

    #[inline]
    pub(crate) fn consume(&mut self, count: usize, pool: &Pool) {
        debug_assert!(count <= self.len());
        match &mut self.0 {
            Some(block) if block.start + count < block.bytes.len() => block.start += count,
            _ => self.clear(pool),
        }
    }

    #[inline]
    pub(crate) fn clear(&mut self, pool: &Pool) {
        if let Some(block) = self.0.take() {
            pool.give_block(block);
        }
    }

    /// Moves a small remainder out of a large block.
    pub(crate) fn shrink(&mut self, pool: &Pool) {
        if self.0.as_ref().is_some_and(|block| block.bytes.capacity() / 16 > self.len().max(256)) {
            self.move_to(self.len(), pool);
        }
    }

    fn move_to(&mut self, capacity: usize, pool: &Pool) {
        let mut block = pool.take_block(capacity);
        block.bytes.extend_from_slice(self);
        self.clear(pool);
        self.0 = Some(block);
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.0.as_ref().map_or(&[], |block| &block.bytes[block.start..])
    }
}
