//! Time limits and measurements that work on machines of any speed, emulated ones included.

use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::time::ClockId;

/// Multiplies a deadline or a time budget by `AE_TIME_SCALE`.
pub fn scaled(limit: Duration) -> Duration {
    limit * std::env::var("AE_TIME_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

/// The processor time that this thread has used.
pub fn cpu_time() -> Duration {
    // On illumos nix has no name for this clock.
    ClockId::from_raw(libc::CLOCK_THREAD_CPUTIME_ID).now().unwrap().into()
}

/// Counts the process's voluntary context switches, that is, its sleeps. A process that spins, even
/// inside a single poll, makes none.
pub fn sleeps() -> i64 {
    #[allow(clippy::useless_conversion, reason = "it is narrower on 32-bit systems")]
    getrusage(UsageWho::RUSAGE_SELF).unwrap().voluntary_context_switches().into()
}
