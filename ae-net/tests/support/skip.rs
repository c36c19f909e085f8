//! Saying that a test cannot run here.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

/// `eprintln!` would be captured, and the skip would look like a pass.
pub(crate) fn skip(name: &str, reason: impl Display) {
    io::stderr().write_all(format!("SKIPPED {name}: {reason}\n").as_bytes()).unwrap();
}

/// Skips if the system refuses a backend. Any other error in making one is a failure.
#[track_caller]
pub(crate) fn skip_refused(name: &str, error: io::Error) {
    let refused = matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::Unsupported);
    // A kernel that is too old for io_uring may say `EINVAL`, which only the advice tells apart.
    assert!(refused || error.to_string().contains("use epoll"), "{error}");
    skip(name, error);
}
