//! The loop's clock.

use std::ops::{Add, AddAssign, Sub, SubAssign};
use std::time::{Duration, Instant};

/// A point on the monotonic clock, in nanoseconds.
///
/// Unlike [`Instant`], a `Time` saturates instead of panicking, and a simulated backend can
/// construct one. The default is the clock's origin, which is in the past.
///
/// ```
/// use ae_core::Time;
/// use std::time::Duration;
///
/// let start = Time::now();
/// assert_eq!((start + Duration::from_secs(2)) - start, Duration::from_secs(2));
/// assert_eq!(start + Duration::MAX, Time::MAX);
/// assert_eq!(start - Duration::MAX, Time::from_nanos(0));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// A time that never comes.
    pub const MAX: Time = Time(u64::MAX);

    /// Reads the system's monotonic clock. In a handler prefer
    /// [`EventLoop::now`](crate::EventLoop::now), which follows a simulated clock too.
    ///
    /// # Panics
    ///
    /// If the system has no monotonic clock.
    #[inline]
    pub fn now() -> Time {
        // macOS's CLOCK_MONOTONIC counts whole microseconds, which could make a timer fire early.
        #[cfg(target_vendor = "apple")]
        const CLOCK: libc::clockid_t = libc::CLOCK_UPTIME_RAW;
        #[cfg(not(target_vendor = "apple"))]
        const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;

        let mut now = crate::backend::timespec(Duration::ZERO);
        // The wrapper in nix is not `#[inline]`, so it would add a call to every reading.
        // SAFETY: `now` is a valid place for the result.
        let status = unsafe { libc::clock_gettime(CLOCK, &mut now) };
        assert_eq!(status, 0, "the system has no monotonic clock");
        Time(now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64)
    }

    /// The time that lies `nanos` after the clock's origin.
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Time {
        Time(nanos)
    }

    /// Nanoseconds since the clock's origin, which is arbitrary.
    #[inline]
    pub const fn as_nanos(self) -> u64 {
        self.0
    }
}

/// Saturates at [`Time::MAX`].
impl Add<Duration> for Time {
    type Output = Time;

    #[inline]
    fn add(self, delay: Duration) -> Time {
        let whole = delay.as_secs().saturating_mul(1_000_000_000);
        let nanos = whole.saturating_add(u64::from(delay.subsec_nanos()));
        Time(self.0.saturating_add(nanos))
    }
}

impl AddAssign<Duration> for Time {
    #[inline]
    fn add_assign(&mut self, delay: Duration) {
        *self = *self + delay;
    }
}

/// Saturates at the clock's origin.
impl Sub<Duration> for Time {
    type Output = Time;

    #[inline]
    fn sub(self, span: Duration) -> Time {
        Time(self.0.saturating_sub(span.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

impl SubAssign<Duration> for Time {
    #[inline]
    fn sub_assign(&mut self, span: Duration) {
        *self = *self - span;
    }
}

/// Saturates at zero if the right-hand side is later.
impl Sub for Time {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Time) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// Converts to the system's monotonic clock. The result may be a few nanoseconds late, and is never
/// early. An instant in the past becomes the present.
impl From<Instant> for Time {
    fn from(instant: Instant) -> Time {
        let ahead = instant.saturating_duration_since(Instant::now());
        Time::now() + ahead
    }
}
