//! Saying that a test cannot run here.

use std::io::{self, ErrorKind};
use std::thread;

#[doc(inline)]
pub use ae_testkit::__private::report_skip as skip;

/// The name of the running test, which the test harness gives to its thread.
pub fn test_name() -> String {
    thread::current().name().unwrap_or("a test").to_owned()
}

/// Skips if the system refuses a backend, as many containers refuse io_uring. Any other error in
/// making one is a failure.
#[track_caller]
pub fn skip_refused(name: &str, error: io::Error) {
    let refused = matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported);
    // A kernel that is too old for io_uring may say `EINVAL`, which only the advice tells apart.
    assert!(refused || error.to_string().contains("use epoll"), "{error}");
    skip(name, error);
}
