//! The checks of completion I/O, on the default ring and on one that is short of everything.
#![cfg(all(
    target_os = "linux",
    any(
        target_arch = "x86_64",
        target_arch = "aarch64",
        target_arch = "riscv64",
        target_arch = "loongarch64",
        target_arch = "powerpc64"
    )
))]

use ae_uring::{ApiState, Uring};

ae_testkit::completions_conformance!(default, Uring::create);
ae_testkit::completions_conformance!(starved, || {
    Uring::builder().receive_buffers(2).entries(2).build()
});
