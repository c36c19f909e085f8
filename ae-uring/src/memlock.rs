//! Waiting for locked memory.
//!
//! Recent kernels charge a ring's queues and its buffer ring to `RLIMIT_MEMLOCK`, summed over all
//! of the user's processes. A closed ring stays charged until a kernel worker has freed it, an RCU
//! grace period or two later. Nothing signals that, so the only way to wait is to try again.

use std::time::Duration;
use std::{io, thread};

use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};

const PAUSE: Duration = Duration::from_millis(4);
/// With the pause, this makes a second.
const RETRIES: u32 = 250;

/// The limit in bytes, if there is one.
pub(crate) fn limit() -> Option<u64> {
    let (soft, _) = getrlimit(Resource::RLIMIT_MEMLOCK).ok()?;
    (soft != RLIM_INFINITY).then_some(soft)
}

/// Calls `make` until it does not fail with `ENOMEM`, for about a second. It needs more than
/// `bytes`, so under a lower limit there is nothing to wait for.
pub(crate) fn retry<T>(bytes: usize, mut make: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..RETRIES {
        match make() {
            Err(error) if is_shortage(&error) && limit().is_some_and(|l| l > bytes as u64) => {
                thread::sleep(PAUSE);
            }
            result => return result,
        }
    }
    make()
}

fn is_shortage(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENOMEM)
}
