//! Converting timeouts to the forms that system calls take.

use std::time::Duration;

/// The longest timeout that a backend is given. macOS refuses much longer timeouts, and a day in
/// milliseconds fits a C `int`.
pub const MAX_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// A timeout for system calls that count milliseconds: rounded up, so that the wait is never short,
/// at most [`MAX_WAIT`], and -1 for no limit.
///
/// ```
/// use ae_core::backend::timeout_millis;
/// use std::time::Duration;
///
/// assert_eq!(timeout_millis(Some(Duration::from_micros(1))), 1);
/// assert_eq!(timeout_millis(None), -1);
/// ```
pub fn timeout_millis(timeout: Option<Duration>) -> i32 {
    timeout.map_or(-1, |t| t.min(MAX_WAIT).as_nanos().div_ceil(1_000_000) as i32)
}

#[inline]
pub(crate) fn timespec(duration: Duration) -> libc::timespec {
    // SAFETY: a timespec is integers, with padding on some targets, so zeroes are valid.
    let mut spec: libc::timespec = unsafe { std::mem::zeroed() };
    spec.tv_sec = duration.min(MAX_WAIT).as_secs() as _;
    spec.tv_nsec = duration.subsec_nanos() as _;
    spec
}
