//! A seeded random number generator.

use std::ops::Range;
use std::time::Duration;

/// SplitMix64, for which neighbouring seeds give unrelated numbers.
pub(crate) struct Random(pub(crate) u64);

impl Random {
    pub(crate) fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let z = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ (z >> 31)
    }

    /// Derives a generator for another thread, so that the timing of that thread does not change
    /// the numbers that `self` gives.
    pub(crate) fn split(&mut self) -> Random {
        Random(self.next())
    }

    pub(crate) fn within(&mut self, range: Range<usize>) -> usize {
        range.start + self.next() as usize % range.len()
    }

    pub(crate) fn one_in(&mut self, n: usize) -> bool {
        self.within(0..n) == 0
    }

    /// Returns a size from 1 to `2^bits`, with small sizes as likely as large ones.
    pub(crate) fn size(&mut self, bits: usize) -> usize {
        let most = 1 << self.within(0..bits + 1);
        self.within(1..most + 1)
    }

    pub(crate) fn bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(len + 8);
        while bytes.len() < len {
            bytes.extend_from_slice(&self.next().to_le_bytes());
        }
        bytes.truncate(len);
        bytes
    }

    pub(crate) fn millis(&mut self, most: usize) -> Duration {
        Duration::from_micros(self.within(0..most * 1000) as u64)
    }
}
