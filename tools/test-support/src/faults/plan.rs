//! Which one call is to fail.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// The errors to try. Any call may be short of memory, and only a wait is interrupted.
const ERRORS: [i32; 2] = [libc::ENOMEM, libc::EINTR];

/// Fails one of the calls that are made inside [`Plan::expose`]. It takes no lock and allocates
/// nothing, as it is asked while the calling thread is stopped.
#[derive(Debug)]
pub(super) struct Plan {
    pub(super) errno: i32,
    nth: usize,
    calls: AtomicUsize,
    exposed: AtomicBool,
}

impl Plan {
    /// For each error, calls `run` with a plan to fail the first call, then the second, until none is
    /// left. `run` says whether its plan struck.
    pub(super) fn each(mut run: impl FnMut(Plan) -> bool) {
        for errno in ERRORS {
            let plan = |nth| Plan { errno, nth, calls: 0.into(), exposed: false.into() };
            let count = (1..).take_while(|&nth| run(plan(nth))).count();
            println!("failed {count} calls with errno {errno}");
            assert!(count > 0);
        }
    }

    /// Hears of a call, and returns the error if it is the one to fail.
    pub(super) fn verdict(&self, is_wait: bool) -> Option<i32> {
        let counts = self.exposed.load(SeqCst) && (is_wait || self.errno != libc::EINTR);
        (counts && self.calls.fetch_add(1, SeqCst) + 1 == self.nth).then_some(self.errno)
    }

    pub(super) fn has_struck(&self) -> bool {
        self.calls.load(SeqCst) >= self.nth
    }

    /// Returns what `call` does, and whether the fault came during it.
    pub(super) fn expose<T>(&self, call: impl FnOnce() -> T) -> (T, bool) {
        let before = self.has_struck();
        self.exposed.store(true, SeqCst);
        let result = call();
        self.exposed.store(false, SeqCst);
        (result, self.has_struck() && !before)
    }
}
