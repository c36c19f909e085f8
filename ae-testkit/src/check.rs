//! A conformance check, and the outcome of running it.

use std::io;
use std::time::Duration;

use ae_core::ApiState;

use crate::checks::{CHECKS, completions};
use crate::isolate;
use crate::support::{Kit, scaled};

/// The default time limit. It is far more than any check needs, even on a loaded machine.
const DEADLINE: Duration = Duration::from_secs(30);

/// A conformance check: a test of one of the loop's guarantees, which runs on a given backend.
///
/// ```
/// use ae_testkit::{Check, Outcome};
///
/// let check = Check::named("files::level_triggered").unwrap();
/// # #[cfg(target_os = "linux")] {
/// # use {ae_core::ApiState, ae_epoll::Epoll};
/// assert_eq!(check.run(Epoll::create), Outcome::Passed);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Check {
    pub(crate) name: &'static str,
    /// The number of the checked rule in `docs/rules.md`. The checks of completion I/O have none.
    pub(crate) rule: Option<u8>,
    pub(crate) body: fn(&Kit),
}

/// The result of running a check. The texts are for people, and their wording may change.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[must_use = "a check that fails does not panic"]
#[non_exhaustive]
pub enum Outcome {
    /// The check passed.
    Passed,
    /// An assertion failed, or the check crashed or hung. The text says which, and where.
    Failed(String),
    /// The check cannot run on this system or backend. The text gives the reason.
    Skipped(String),
}

impl Check {
    /// Every check that applies to all backends. Their number and their order may change.
    pub fn all() -> impl Iterator<Item = &'static Check> {
        CHECKS.iter()
    }

    /// Finds the check with this [name](Self::name), if there is one. That includes the checks of
    /// [`completions_conformance!`](crate::completions_conformance), whose topic is `completions`.
    pub fn named(name: &str) -> Option<&'static Check> {
        Check::all().chain(completions::CHECKS).find(|check| check.name == name)
    }

    /// The check's topic and its own name, such as `"files::level_triggered"`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Runs the check in a forked process, with a deadline that is generous even on a loaded
    /// machine. On slower machines, set the environment variable `AE_TIME_SCALE` to a whole number,
    /// which multiplies the deadline.
    ///
    /// `constructor` is called in that process, perhaps many times. If the first call fails with
    /// [`io::ErrorKind::Unsupported`] or [`io::ErrorKind::PermissionDenied`], the check is skipped.
    /// Other threads do not survive the fork, so the backend must not take a lock that one of them
    /// may hold, as `println!` does.
    ///
    /// The first run wraps the panic hook, to capture why a check failed. This process's own panics
    /// still reach the previous hook.
    pub fn run<B: ApiState>(&self, constructor: impl Fn() -> io::Result<B>) -> Outcome {
        self.run_within(scaled(DEADLINE), constructor)
    }

    /// Like [`run`](Self::run), but the check fails if it runs for longer than `limit`.
    pub fn run_within<B: ApiState>(
        &self,
        limit: Duration,
        constructor: impl Fn() -> io::Result<B>,
    ) -> Outcome {
        // The backend is boxed, so that the checks are compiled once and not per backend type.
        let factory = || Ok(Box::new(constructor()?) as Box<dyn ApiState>);
        isolate::run(limit, &|| (self.body)(&Kit::new(&factory)))
    }
}
