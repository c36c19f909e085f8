//! The faults that a simulation can inject, and the random number generator that decides when.

use std::collections::HashMap;

/// Something that a real system may do to a loop. See [`set_fault`](super::Control::set_fault).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Fault {
    /// A poll ends early, and reports one watched descriptor whether or not it is ready.
    SpuriousWake,
    /// A poll reports in random order, and not in the order in which the watches started.
    ShuffledOrder,
    /// Starting to watch a descriptor fails with `ENOMEM`.
    FailedWatch,
    /// A signal ends a poll that found nothing ready, part of the way through its sleep.
    InterruptedPoll,
    /// A poll fails with `EIO`, and no time passes.
    FailedPoll,
}

#[derive(Debug)]
pub(super) struct Faults {
    probabilities: HashMap<Fault, f64>,
    state: u64,
}

impl Faults {
    pub(super) fn new(seed: u64) -> Faults {
        Faults { probabilities: HashMap::new(), state: seed }
    }

    pub(super) fn set(&mut self, fault: Fault, probability: f64) {
        self.probabilities.insert(fault, probability);
    }

    /// Decides whether to inject `fault` now. A disabled fault draws no random number, so adding a
    /// kind of fault does not change the runs that leave it off.
    pub(super) fn should_inject(&mut self, fault: Fault) -> bool {
        const STEPS: u64 = 1 << f64::MANTISSA_DIGITS;
        let probability = self.probabilities.get(&fault).copied().unwrap_or(0.0);
        probability > 0.0 && (self.below(STEPS) as f64) < probability * STEPS as f64
    }

    /// Returns a random number below `bound`, or zero if `bound` is zero. SplitMix64 is written out
    /// here so that no update of a dependency changes what a seed means.
    pub(super) fn below(&mut self, bound: u64) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mut bits = self.state;
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((u128::from(bits ^ (bits >> 31)) * u128::from(bound)) >> 64) as u64
    }
}
