//! Waiting for locked memory.
//!
//! Some kernels, such as 6.18, charge a ring's queues and its buffer ring to `RLIMIT_MEMLOCK`,
//! summed over all of the user's processes. A closed ring stays charged until a kernel worker has
//! freed it, an RCU grace period or two later. Nothing signals that the memory is free, so the only
//! way to wait is to try again.

use std::time::Duration;
use std::{io, thread};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

const PAUSE: Duration = Duration::from_millis(4);
/// With `PAUSE` between them, the retries last one second.
const RETRIES: u32 = 250;

/// The soft `RLIMIT_MEMLOCK` in bytes, or `None` if it is unlimited.
pub(crate) fn limit() -> Option<u64> {
    let (soft, _) = getrlimit(Resource::RLIMIT_MEMLOCK).ok()?;
    (soft != RLIM_INFINITY).then_some(soft)
}

/// Calls `make` again while it fails with `ENOMEM`, for about a second. `make` locks more than
/// `bytes`, so if the limit is no higher than that, waiting cannot help and the first error is
/// final.
pub(crate) fn retry<T>(bytes: usize, make: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    retry_under(limit, bytes, make)
}

fn retry_under<T>(
    limit: impl Fn() -> Option<u64>,
    bytes: usize,
    mut make: impl FnMut() -> io::Result<T>,
) -> io::Result<T> {
    for _ in 0..RETRIES {
        match make() {
            Err(error) if is_memory_error(&error) && limit().is_some_and(|l| l > bytes as u64) => {
                thread::sleep(PAUSE);
            }
            result => return result,
        }
    }
    make()
}

fn is_memory_error(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOMEM)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Builder;
    use crate::buffers::Buffers;

    /// Not every kernel enforces the limit, so the test adds up the sizes itself. A ring's header
    /// takes a page.
    #[test]
    fn the_defaults_fit_128_loops_into_8_mib() {
        let settings = Builder::new();
        let each = settings.queue_bytes() + 4096 + Buffers::locked_bytes(settings.receive_buffers);
        assert!(128 * each <= 8 << 20, "a loop locks {each} bytes");
    }

    /// Returns how often `retry_under` calls a function whose first three calls fail with `errno`.
    fn calls(limit: Option<u64>, errno: i32) -> u32 {
        let mut calls = 0;
        let make = || {
            calls += 1;
            if calls > 3 { Ok(()) } else { Err(io::Error::from_raw_os_error(errno)) }
        };
        let result = retry_under(|| limit, 1000, make);
        assert_eq!(result.is_ok(), calls > 3);
        calls
    }

    #[test]
    fn waits_only_for_memory_that_can_come() {
        assert_eq!(calls(Some(2000), libc::ENOMEM), 4);
        assert_eq!(calls(Some(1000), libc::ENOMEM), 1);
        assert_eq!(calls(None, libc::ENOMEM), 1);
        assert_eq!(calls(Some(2000), libc::EPERM), 1);
    }
}
