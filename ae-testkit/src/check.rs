//! One check, and what comes of running it.

use std::io::{self, Write};
use std::time::Duration;

use ae_core::ApiState;

use crate::support::Kit;
use crate::{CHECKS, isolate};

/// Far more than any check needs, even on a loaded machine.
const DEADLINE: Duration = Duration::from_secs(30);

/// Makes the backend under test. It is called in the check's own process, perhaps many times.
pub type Factory<'a> = dyn Fn() -> io::Result<Box<dyn ApiState>> + 'a;

/// Makes a [`Factory`] of a backend's constructor.
pub fn boxed<B: ApiState>(
    constructor: impl Fn() -> io::Result<B>,
) -> impl Fn() -> io::Result<Box<dyn ApiState>> {
    move || Ok(Box::new(constructor()?))
}

/// One promise of the loop, put to the test.
#[derive(Clone, Copy, Debug)]
pub struct Check {
    pub(crate) name: &'static str,
    pub(crate) rule: u8,
    pub(crate) body: fn(&Kit),
}

/// What came of a check.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The promise was kept.
    Passed,
    /// An assertion failed, or the check crashed or hung. This says which, and where.
    Failed(String),
    /// The check cannot run here, for this reason.
    Skipped(String),
}

impl Check {
    /// The check with this [name](Self::name).
    pub fn named(name: &str) -> Option<&'static Check> {
        CHECKS.iter().find(|check| check.name == name)
    }

    /// Its topic and its own name, such as `"files::level_triggered"`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The number of the rule of behaviour that it belongs to.
    pub fn rule(&self) -> u8 {
        self.rule
    }

    /// Runs it in a forked process, for at most 30 seconds.
    ///
    /// It is skipped if the system refuses the backend with [`io::ErrorKind::Unsupported`] or
    /// [`io::ErrorKind::PermissionDenied`]. Other threads do not survive the fork, so the backend
    /// must not take a lock that one of them may hold, as `println!` does.
    pub fn run(&self, factory: &Factory) -> Outcome {
        self.run_within(DEADLINE, factory)
    }

    /// Like [`run`](Self::run) with another deadline, for backends that are expected to hang.
    pub fn run_within(&self, deadline: Duration, factory: &Factory) -> Outcome {
        isolate::run(deadline, &|| (self.body)(&Kit::new(factory)))
    }
}

/// The body of each generated `#[test]`.
pub fn run_as_test(module: &str, name: &str, factory: &Factory) {
    let check = Check::named(name).expect("tests are made from the list of checks");
    match check.run(factory) {
        Outcome::Passed => {}
        Outcome::Failed(message) => panic!("{name} (rule {}) failed: {message}", check.rule),
        Outcome::Skipped(reason) => {
            // `eprintln!` would be captured, and the skip would look like a pass.
            let line = format!("SKIPPED {module}::{name}: {reason}\n");
            io::stderr().write_all(line.as_bytes()).expect("report a skipped check");
        }
    }
}
