//! Running a test in a process of its own, where it may change limits and users.

use ae_uring::{ApiState, Uring};
use test_support::{in_own_process, skip_refused, test_name};

/// Calls `body` in a new process, unless the system refuses io_uring.
pub(crate) fn isolated(body: fn()) {
    in_own_process(&test_name(), || match Uring::create().map(drop) {
        Ok(()) => body(),
        Err(error) => skip_refused(&test_name(), error),
    });
}

/// Ends the process that [`isolated`] started.
pub(crate) fn skip(reason: &str) -> ! {
    test_support::skip(&test_name(), reason);
    std::process::exit(0)
}
