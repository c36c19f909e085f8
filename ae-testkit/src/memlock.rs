//! Keeps tests of io_uring deterministic for a user with a low `RLIMIT_MEMLOCK`.

#[cfg(target_os = "linux")]
use nix::sys::resource::{Resource::RLIMIT_MEMLOCK, getrlimit, setrlimit};

/// If the limit on locked memory is below the usual 8 MiB, lowers it to zero for this process and
/// its children.
///
/// Some kernels charge io_uring rings to that limit, summed over all of a user's processes. Under a
/// small limit a test could create its first ring, and then fail to create its second because
/// another test had taken the memory. With a limit of zero, the first ring is refused and the test
/// is skipped. Root, other kernels and other backends are not affected.
pub fn forgo_scarce_locked_memory() {
    #[cfg(target_os = "linux")]
    if let Ok((soft, hard)) = getrlimit(RLIMIT_MEMLOCK)
        && soft < 8 << 20
    {
        _ = setrlimit(RLIMIT_MEMLOCK, 0, hard);
    }
}
