//! Scaling time limits for slow machines.

use std::time::Duration;

/// Multiplies a deadline or a time budget by `AE_TIME_SCALE`.
pub(crate) fn scaled(limit: Duration) -> Duration {
    let Ok(scale) = std::env::var("AE_TIME_SCALE") else { return limit };
    let scale = scale.parse().ok().filter(|&scale| scale > 0);
    limit.saturating_mul(scale.expect("AE_TIME_SCALE is a whole number above zero"))
}
