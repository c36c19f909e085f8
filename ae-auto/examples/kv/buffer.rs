//! A queue of bytes that is always one slice.

/// The capacity that a buffer may keep when it no longer needs it.
const KEEP: usize = 16 << 10;

#[derive(Default)]
pub(crate) struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    /// The vector to append to.
    pub(crate) fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.bytes
    }

    /// Drops `count` bytes from the front, and gives memory back.
    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
        // Moving the rest only once it is the smaller half keeps the total work linear.
        if self.start >= self.len() {
            self.bytes.drain(..self.start);
            self.start = 0;
            self.bytes.shrink_to(KEEP.max(2 * self.bytes.len()));
        }
    }
}

impl std::ops::Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}
