//! Reporting that a check was skipped.

use std::fmt::Display;
use std::io::{self, Write};

/// Writes the `SKIPPED` line that `cargo xtask ci` collects. The test harness would capture an
/// `eprintln!`, and the skip would then look like a pass.
pub fn report_skip(name: &str, reason: impl Display) {
    let line = format!("SKIPPED {name}: {reason}\n");
    io::stderr().write_all(line.as_bytes()).expect("report a skipped check");
}
