//! Tests of io_uring for a user with little locked memory.

#[cfg(target_os = "linux")]
use nix::sys::resource::{Resource::RLIMIT_MEMLOCK, getrlimit, setrlimit};

/// Lowers a limit on locked memory that is below the usual 8 MiB to zero, here and in children.
///
/// Some kernels charge rings to that limit, summed over all of a user's processes. Under a small
/// one a test would get its first ring, and then fail when another test took the memory for its
/// second. With none, the first is refused and the test is skipped. Root, other kernels and other
/// backends are not affected.
pub fn forgo_scarce_locked_memory() {
    #[cfg(target_os = "linux")]
    if let Ok((soft, hard)) = getrlimit(RLIMIT_MEMLOCK)
        && soft < 8 << 20
    {
        _ = setrlimit(RLIMIT_MEMLOCK, 0, hard);
    }
}
