//! Which one call is to fail.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

/// The errors to try. Any call may be short of memory, and only a wait is interrupted.
pub(crate) const ERRORS: [i32; 2] = [libc::ENOMEM, libc::EINTR];

/// Fails one of the calls that are made inside [`Plan::expose`]. It takes no lock and allocates
/// nothing, as it is asked while the calling thread is stopped.
#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) errno: i32,
    nth: usize,
    calls: AtomicUsize,
    exposed: AtomicBool,
}

impl Plan {
    /// Calls `run` with a plan to fail the first call, then the second, until none is left.
    /// `run` says whether its plan struck. Returns how many did.
    pub(crate) fn each(errno: i32, mut run: impl FnMut(Plan) -> bool) -> usize {
        let plan = |nth| Plan { errno, nth, calls: 0.into(), exposed: false.into() };
        (1..).take_while(|&nth| run(plan(nth))).count()
    }

    /// Hears of a call, and returns the error if it is the one to fail.
    pub(crate) fn verdict(&self, is_wait: bool) -> Option<i32> {
        let counts = self.exposed.load(SeqCst) && (is_wait || self.errno != libc::EINTR);
        (counts && self.calls.fetch_add(1, SeqCst) + 1 == self.nth).then_some(self.errno)
    }

    pub(crate) fn has_struck(&self) -> bool {
        self.calls.load(SeqCst) >= self.nth
    }

    /// Returns what `call` does, and whether the fault came during it.
    pub(crate) fn expose<T>(&self, call: impl FnOnce() -> T) -> (T, bool) {
        let before = self.has_struck();
        self.exposed.store(true, SeqCst);
        let result = call();
        self.exposed.store(false, SeqCst);
        (result, self.has_struck() && !before)
    }
}
