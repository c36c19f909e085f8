//! Runs the real `ae-net` on the simulated network, with random services, calls and peers, and
//! checks the rules of connections by what the peers and the callbacks see.
//!
//! A seed gives a case: a network, some services and a list of steps. `world.rs` takes
//! the steps, `program.rs` has the callbacks, `calls.rs` and `changes.rs` the calls that they make, `peer.rs` the other
//! ends, and `judge/` the rules. A case that breaks a rule is shrunk to the steps that matter.
//! `futures.rs` has cases of its own, for `ae-stream`.

/// Ends the case with a finding unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($message:tt)+) => {
        if !$condition {
            std::panic::resume_unwind(Box::new(format!($($message)+)))
        }
    };
}

/// Adds a line to the trace, if one is being kept.
macro_rules! trace {
    ($el:expr, $($line:tt)+) => {
        crate::TRACE.with_borrow_mut(|trace| {
            let at = $el.now().as_nanos() as f64 / 1e6;
            trace.iter_mut().for_each(|lines| lines.push(format!("{at:10.3} {}", format!($($line)+))));
        })
    };
}

thread_local! {
    static TRACE: RefCell<Option<Vec<String>>> = const { RefCell::new(None) };
}

mod calls;
mod case;
mod changes;
mod draw;
mod futures;
mod judge;
mod link;
mod peer;
mod program;
mod records;
mod session;
mod world;

use std::cell::RefCell;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use case::{Case, Step};

/// The filter that some of a case's services have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layer {
    /// A small protocol with a handshake, records and alerts, which costs far less than TLS.
    Records,
    /// `ae-tls`, with rustls as the peer.
    Tls,
}

/// A case that breaks a rule.
#[derive(Debug)]
pub struct Finding {
    case: Case,
    message: String,
}

impl Finding {
    /// The rule that was broken, without the details of this case.
    pub fn rule(&self) -> &str {
        self.message.split([':', '\n']).next().unwrap_or_default()
    }

    /// Leaves out steps and calls for as long as the same rule is broken.
    pub fn shrink(mut self) -> Finding {
        let mut chunk = self.case.steps.len().div_ceil(2);
        while chunk > 0 {
            let before = format!("{:?}", self.case.steps).len();
            for start in (0..self.case.steps.len()).step_by(chunk).rev() {
                self.try_without(|steps| drop(steps.drain(start..steps.len().min(start + chunk))));
            }
            for index in (0..self.case.steps.len()).filter(|_| chunk == 1) {
                let Step::Arm(_, calls) = &self.case.steps[index] else { continue };
                for call in (0..calls.len()).rev() {
                    self.try_without(|steps| {
                        let Step::Arm(_, calls) = &mut steps[index] else { return };
                        calls.remove(call);
                    });
                }
            }
            if format!("{:?}", self.case.steps).len() == before {
                chunk /= 2;
            }
        }
        self
    }

    fn try_without(&mut self, remove: impl FnOnce(&mut Vec<Step>)) {
        let mut case = self.case.clone();
        remove(&mut case.steps);
        if let Some(smaller) = judge_case(case).filter(|other| other.rule() == self.rule()) {
            *self = smaller;
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        TRACE.set(Some(Vec::new()));
        judge_case(self.case.clone());
        let trace = TRACE.take().unwrap_or_default();
        write!(f, "{}\n{}  the last calls and callbacks, in ms:\n", self.message, self.case)?;
        trace[trace.len().saturating_sub(25)..]
            .iter()
            .try_for_each(|line| writeln!(f, "    {line}"))
    }
}

fn panic_of(run: impl FnOnce()) -> Option<String> {
    let panic = catch_unwind(AssertUnwindSafe(run)).err()?;
    let text = panic.downcast_ref::<&str>().map(|&text| text.to_owned());
    Some(text.or(panic.downcast_ref().cloned()).unwrap_or_default())
}

fn judge_case(case: Case) -> Option<Finding> {
    panic_of(|| world::run(&case)).map(|message| Finding { message, case })
}

/// Runs the streams' case of `seed`, and returns the rule that it breaks, if any.
pub fn run_streams(seed: u64) -> Option<String> {
    panic_of(|| futures::run(seed))
}

/// Runs the case of `seed`.
pub fn run(seed: u64, layer: Layer) -> Option<Finding> {
    judge_case(draw::case(seed, layer))
}

/// Runs the first `cases` seeds, or as many as `AE_CASES` says, and panics at a finding.
pub fn check(layer: Layer, cases: u64) {
    let cases = std::env::var("AE_CASES").map_or(cases, |count| count.parse().expect("a number"));
    if let Some(finding) = (0..cases).find_map(|seed| run(seed, layer)) {
        panic!("{}", finding.shrink());
    }
}
