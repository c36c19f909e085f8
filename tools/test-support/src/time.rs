//! Judging time on machines of any speed, emulated ones included.

use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use nix::time::ClockId;

/// A deadline or a budget, multiplied by `AE_TIME_SCALE`.
pub fn scaled(limit: Duration) -> Duration {
    limit * std::env::var("AE_TIME_SCALE").map_or(1, |scale| scale.parse().unwrap())
}

/// The processor time that this thread has used.
pub fn cpu_time() -> Duration {
    // On illumos nix has no name for this clock.
    ClockId::from_raw(libc::CLOCK_THREAD_CPUTIME_ID).now().unwrap().into()
}

/// How often the process has gone to sleep. One that spins, even inside a single poll, does not.
pub fn sleeps() -> i64 {
    #[allow(clippy::useless_conversion, reason = "it is narrower on 32-bit systems")]
    getrusage(UsageWho::RUSAGE_SELF).unwrap().voluntary_context_switches().into()
}
