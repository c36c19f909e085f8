//! A queue of bytes that holds no memory while it is empty.

use std::ops::Deref;

/// Below this it is not worth moving bytes to give memory back.
const SMALL: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    #[inline]
    pub(crate) fn push(&mut self, data: &[u8]) {
        // Moving no more than was consumed keeps the cost linear.
        if self.start > 0 && self.start >= self.len() {
            self.bytes.drain(..self.start);
            self.start = 0;
        }
        self.bytes.extend_from_slice(data);
    }

    #[inline]
    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
        if self.is_empty() {
            *self = Buffer::default();
        } else if self.bytes.capacity() > SMALL.max(self.len() * 8) {
            *self = Buffer { bytes: self.to_vec(), start: 0 };
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}
