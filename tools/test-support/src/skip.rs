//! Reporting that a test is skipped because it cannot run on this system.

use std::io::{self, ErrorKind};
use std::thread;

#[doc(inline)]
pub use ae_testkit::__private::report_skip as skip;

/// The name of the running test, which the test harness gives to its thread.
pub fn test_name() -> String {
    thread::current().name().unwrap_or("a test").to_owned()
}

/// Reports the test `name` as skipped if `error` means that the system refuses a backend, as many
/// containers refuse io_uring. Panics on any other error from creating a backend.
#[track_caller]
pub fn skip_refused(name: &str, error: io::Error) {
    let refused = matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported);
    // A kernel that is too old for io_uring may return `EINVAL`. Only the advice in the error's
    // message tells that case from other failures.
    assert!(refused || error.to_string().contains("use epoll"), "{error}");
    skip(name, error);
}
