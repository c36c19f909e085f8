//! A state machine that runs random scripts on the real loop and on a plain model of it.
//!
//! The loop does not promise the order of descriptors in a turn, so the model cannot predict a
//! trace. Instead it checks each call of a handler as it happens, and checks at the end of a turn
//! that no required call is missing.

/// Ends the script unless the condition holds. This unwinds without the panic hook, which would
/// report every attempt at shrinking.
macro_rules! require {
    ($holds:expr, $($why:tt)+) => {
        if !$holds {
            std::panic::resume_unwind(Box::new(format!($($why)+)))
        }
    };
}

mod clocked;
mod model;
mod script;
mod strategy;
#[cfg(test)]
mod tests;
mod world;

use std::fmt;
use std::panic::{self, AssertUnwindSafe};

use ae_core::ApiState;
use proptest::strategy::{Strategy, ValueTree};
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use script::{Listing, Step};

/// The most shrinking steps that proptest may spend on simplifying numbers and flags.
const SHRINK_LIMIT: usize = 1000;

/// A script on which the loop and the model disagree.
pub(crate) struct Failure {
    seed: u64,
    case: u64,
    why: String,
    script: Vec<Step>,
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Failure { seed, case, why, script } = self;
        writeln!(f, "{why}\nTo repeat: AE_SEED={seed} AE_CASES={case}")?;
        writeln!(f, "Every socket starts open and writable. A body runs on the first call only.")?;
        Listing(script).fmt(f)
    }
}

/// Runs `cases` scripts, each on a new backend, and shrinks the first that fails.
pub(crate) fn explore(
    backend: &dyn Fn() -> Box<dyn ApiState>,
    seed: u64,
    cases: u64,
) -> Result<(), Failure> {
    let rng = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4));
    let mut runner = TestRunner::new_with_rng(Config::default(), rng);
    let scripts = strategy::scripts();
    let find_failure = |script: &[Step]| find_failure(backend(), script);
    for case in 1..=cases {
        let tree = scripts.new_tree(&mut runner).expect("the strategy rejects nothing");
        let script = tree.current();
        if let Some(why) = find_failure(&script) {
            let mut failure = Failure { seed, case, why, script };
            failure.shrink(tree, &find_failure);
            return Err(failure);
        }
    }
    Ok(())
}

impl Failure {
    fn shrink(
        &mut self,
        mut tree: impl ValueTree<Value = Vec<Step>>,
        find_failure: &dyn Fn(&[Step]) -> Option<String>,
    ) {
        let mut adopt = |script: Vec<Step>| {
            find_failure(&script).map(|why| (self.why, self.script) = (why, script)).is_some()
        };
        let mut moved = tree.simplify();
        for _ in 0..SHRINK_LIMIT {
            if !moved {
                break;
            }
            moved = if adopt(tree.current()) { tree.simplify() } else { tree.complicate() };
        }
        // Shrink further by hand: proptest tries to drop each step only once, and never replaces a
        // handler with the steps of its body.
        while let Some(shorter) = script::shorter_scripts(&self.script)
            .into_iter()
            .find_map(|script| Some((find_failure(&script)?, script)))
        {
            (self.why, self.script) = shorter;
        }
    }
}

/// Runs `script`, and returns the failure message if it fails.
fn find_failure(backend: Box<dyn ApiState>, script: &[Step]) -> Option<String> {
    let payload = panic::catch_unwind(AssertUnwindSafe(|| world::run(backend, script))).err()?;
    let text = payload.downcast_ref::<&str>().copied().unwrap_or("a panic").to_owned();
    Some(payload.downcast().map_or(text, |why| *why))
}
