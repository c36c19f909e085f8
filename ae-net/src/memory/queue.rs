//! A connection's output, as a queue of segments.

use std::collections::VecDeque;
use std::mem;

use super::{Buffer, Pool};

/// Copied bytes go into blocks of at most this size, so that sent ones are freed as they go.
const LARGEST_BLOCK: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Segments {
    list: VecDeque<Buffer>,
    len: usize,
}

impl Segments {
    pub(super) fn capacity(&self) -> usize {
        self.list.capacity()
    }
}

#[derive(Default)]
pub(crate) struct Queue {
    /// The segments before the last. Most replies fit one block, and never need this list.
    earlier: Option<Box<Segments>>,
    /// The block that is being filled.
    last: Buffer,
}

impl Queue {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.earlier.as_ref().map_or(0, |earlier| earlier.len) + self.last.len()
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.earlier.is_none() && self.last.is_empty()
    }

    #[inline]
    pub(crate) fn push(&mut self, mut data: &[u8], pool: &Pool) {
        while data.len() > self.last.room() {
            let fits;
            (fits, data) = data.split_at(self.last.room());
            self.last.push(fits, pool);
            // Each block is larger than the one before, so many small writes make few segments.
            let size = data.len().max(4 * self.last.len()).min(LARGEST_BLOCK);
            self.seal(pool);
            self.last.reserve(size, pool);
        }
        self.last.push(data, pool);
    }

    /// Moves the last block to the earlier ones.
    #[inline]
    fn seal(&mut self, pool: &Pool) {
        if !self.last.is_empty() {
            let earlier = self.earlier.get_or_insert_with(|| pool.take_list());
            earlier.len += self.last.len();
            earlier.list.push_back(mem::take(&mut self.last));
        }
    }

    /// All the bytes, if they are in one piece.
    #[inline]
    pub(crate) fn as_slice(&self) -> Option<&[u8]> {
        self.earlier.is_none().then_some(&self.last)
    }

    /// The bytes in order, in pieces that are not empty.
    pub(crate) fn slices(&self) -> impl Iterator<Item = &[u8]> {
        let earlier = self.earlier.iter().flat_map(|earlier| &earlier.list);
        earlier.chain([&self.last]).map(|buffer| &**buffer).filter(|slice| !slice.is_empty())
    }

    #[inline]
    pub(crate) fn consume(&mut self, mut count: usize, pool: &Pool) {
        while let Some(earlier) = &mut self.earlier {
            let Some(first) = earlier.list.front_mut() else {
                pool.give_list(self.earlier.take().expect("it was there just now"));
                break;
            };
            let taken = count.min(first.len());
            first.consume(taken, pool);
            (earlier.len, count) = (earlier.len - taken, count - taken);
            if !first.is_empty() {
                return;
            }
            earlier.list.pop_front();
        }
        self.last.consume(count, pool);
    }
}
