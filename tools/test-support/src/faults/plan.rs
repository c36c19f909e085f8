//! Choosing the one call that fails in a run of the scenario.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// The errors to inject. Any call may fail with `ENOMEM`, but only a wait fails with `EINTR`.
const ERRORS: [i32; 2] = [libc::ENOMEM, libc::EINTR];

/// Fails the `nth` call of those that are made inside [`Plan::with_faults`]. A plan takes no lock
/// and allocates nothing, because it is consulted while the thread that made the call is stopped.
#[derive(Debug)]
pub(super) struct Plan {
    pub(super) errno: i32,
    nth: usize,
    calls: AtomicUsize,
    exposed: AtomicBool,
}

impl Plan {
    /// For each error, calls `run` with a plan to fail the first call, then the second, until no
    /// call is left. `run` returns whether the plan's fault was injected.
    pub(super) fn each(mut run: impl FnMut(Plan) -> bool) {
        for errno in ERRORS {
            let plan = |nth| Plan { errno, nth, calls: 0.into(), exposed: false.into() };
            let count = (1..).take_while(|&nth| run(plan(nth))).count();
            println!("failed {count} calls with errno {errno}");
            assert!(count > 0);
        }
    }

    /// Counts a call, and returns the `errno` if this call is the one to fail.
    pub(super) fn verdict(&self, is_wait: bool) -> Option<i32> {
        let counts = self.exposed.load(SeqCst) && (is_wait || self.errno != libc::EINTR);
        (counts && self.calls.fetch_add(1, SeqCst) + 1 == self.nth).then_some(self.errno)
    }

    pub(super) fn was_injected(&self) -> bool {
        self.calls.load(SeqCst) >= self.nth
    }

    /// Runs `call` with fault injection on. Returns its result, and whether the fault was injected
    /// during it.
    pub(super) fn with_faults<T>(&self, call: impl FnOnce() -> T) -> (T, bool) {
        let before = self.was_injected();
        self.exposed.store(true, SeqCst);
        let result = call();
        self.exposed.store(false, SeqCst);
        (result, self.was_injected() && !before)
    }
}
