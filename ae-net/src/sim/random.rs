//! The seeded choices of a simulation.

use std::time::Duration;

/// A SplitMix64 generator, whose output is mixed so that neighbouring seeds give unrelated runs.
#[derive(Clone, Debug, Default)]
pub struct Random(pub u64);

impl Random {
    /// Returns a number from zero up to `bound`, which is left out unless it is zero.
    pub fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((u128::from(mixed ^ (mixed >> 31)) * u128::from(bound)) >> 64) as u64
    }

    /// Returns true with the given probability.
    pub fn chance(&mut self, probability: f64) -> bool {
        (self.below(1 << 32) as f64) < probability * (1_u64 << 32) as f64
    }

    /// Returns a time below `longest`.
    pub fn delay(&mut self, longest: Duration) -> Duration {
        Duration::from_nanos(self.below(longest.as_nanos().try_into().unwrap_or(u64::MAX)))
    }

    /// Returns a length from 1 to `len`, or zero if `len` is. The length is bounded by a power of
    /// two, and each power is equally likely, so single bytes are common.
    pub fn piece(&mut self, len: usize) -> usize {
        let bound = 1 << self.below(u64::from(len.max(1).ilog2() + 2));
        len.min(1 + self.below(bound) as usize)
    }
}
