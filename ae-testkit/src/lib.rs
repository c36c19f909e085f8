//! One conformance suite for every backend of the loop, on real sockets and pipes.
//!
//! A backend crate takes it up in a file under `tests/`, and gets one `#[test]` per check:
//!
//! ```text
//! ae_testkit::conformance!(Epoll);
//! ae_testkit::conformance!(without_pwait2, Epoll::without_pwait2);
//! ```
//!
//! The same checks are listed in [`CHECKS`], for programs that run them and read the [`Outcome`].
//! Each runs in a process of its own with a deadline, so a hang or a crash fails that check alone.

mod alloc;
mod check;
mod checks;
mod isolate;
mod machine;
mod macros;
pub mod sim;
mod support;

pub use alloc::CountingAllocator;
pub use check::{Check, Factory, Outcome, boxed};
pub use checks::CHECKS;

/// What the macros expand to.
#[doc(hidden)]
pub mod __private {
    pub use crate::check::run_as_test;
    pub use ae_core::ApiState;
}
