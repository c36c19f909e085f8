//! The backends when the kernel refuses: one call at a time, and whole calls as a sandbox does.
#![cfg(target_os = "linux")]

/// Declares items that exist only on the architectures that have `ae-uring`.
macro_rules! with_uring {
    ($($item:item)*) => {$(
        #[cfg(any(
            target_arch = "x86_64",
            target_arch = "aarch64",
            target_arch = "riscv64",
            target_arch = "loongarch64",
            target_arch = "powerpc64"
        ))]
        $item
    )*};
}

mod each_call;
mod filter;
mod plan;
mod scenario;
mod seccomp;
