//! Tests that the state machine passes a correct backend, and finds a short script for a broken
//! one.

use std::collections::BTreeMap;
use std::os::fd::{BorrowedFd, RawFd};

use ae_core::ApiState;
use ae_core::backend::{Fired, Watch};

use super::explore;
use super::script::{Listing, SocketStep, Step};
use crate::support::*;
use crate::{Outcome, isolate};

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    EdgeTriggered,
    Unmerged,
    IgnoresChanges,
    IgnoresDeletion,
    AlwaysReadable,
}

/// A backend that checks each descriptor with its own `poll(2)`. It never waits, and the state
/// machine never asks it to.
struct Scan {
    flaw: Option<Flaw>,
    /// Each descriptor's interest, and the readiness that the last poll found.
    watched: BTreeMap<RawFd, (Mask, Mask)>,
}

impl ApiState for Scan {
    fn create() -> io::Result<Self> {
        Ok(Scan { flaw: None, watched: BTreeMap::new() })
    }

    fn name(&self) -> &'static str {
        "scan"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        if old.is_empty() || self.flaw != Some(Flaw::IgnoresChanges) {
            self.watched.insert(fd, (new, Mask::NONE));
        }
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _: Mask) -> io::Result<()> {
        if self.flaw != Some(Flaw::IgnoresDeletion) {
            self.watched.remove(&fd);
        }
        Ok(())
    }

    fn poll(&mut self, _: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        for (&fd, (interest, last)) in &mut self.watched {
            // SAFETY: `fd` is only passed to `poll(2)`, which reports a closed descriptor safely.
            let ready =
                ae_core::wait(unsafe { BorrowedFd::borrow_raw(fd) }, *interest, Some(ZERO))?;
            let before = std::mem::replace(last, ready);
            let entries = match self.flaw {
                Some(Flaw::EdgeTriggered) => vec![ready - before],
                Some(Flaw::Unmerged) => ready.iter().collect(),
                Some(Flaw::AlwaysReadable) => vec![ready | (*interest & Mask::READABLE)],
                _ => vec![ready],
            };
            fired.extend(entries.into_iter().filter(|m| !m.is_empty()).map(|mask| (fd, mask)));
        }
        Ok(())
    }
}

/// Runs the state machine in its own process, where no other test's fork can keep a closed socket
/// open.
fn outcome(flaw: Option<Flaw>) -> Outcome {
    isolate::run(Duration::from_secs(60), &|| {
        let backend = || Box::new(Scan { flaw, watched: BTreeMap::new() }) as Box<dyn ApiState>;
        explore(&backend, 1, 200).unwrap_or_else(|failure| panic!("{failure}"));
    })
}

#[test]
fn a_sound_backend_passes() {
    assert_eq!(outcome(None), Outcome::Passed);
}

#[test]
fn a_broken_backend_gives_a_short_script() {
    for (flaw, reason) in [
        (Flaw::EdgeTriggered, "the poll missed"),
        (Flaw::Unmerged, "twice"),
        (Flaw::IgnoresChanges, "the poll"),
        (Flaw::IgnoresDeletion, "the poll reported"),
        (Flaw::AlwaysReadable, "the poll made up READABLE"),
    ] {
        let Outcome::Failed(report) = outcome(Some(flaw)) else { panic!("not caught: {reason}") };
        let steps = report.lines().filter(|line| line.starts_with("    ")).count();
        assert!(report.contains(reason) && (2..=6).contains(&steps), "{report}");
    }
}

#[test]
fn bodies_are_indented() {
    let turn = Step::Turn(Turn::FILE_EVENTS);
    let body = vec![Step::Socket(1, SocketStep::Close)];
    let script = [Step::Socket(0, SocketStep::Handle(Mask::BOTH, body)), turn];
    let lines = [
        "    socket 0: set a handler for READABLE | WRITABLE\n",
        "        socket 1: remove and close\n",
        "    turn FILE_EVENTS\n",
    ];
    assert_eq!(Listing(&script).to_string(), lines.concat());
}
