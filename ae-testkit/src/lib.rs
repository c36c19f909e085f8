//! One conformance suite for every backend of the loop, on real sockets and pipes.
//!
//! A backend crate invokes the suite in a file under `tests/`, and gets one `#[test]` per check:
//!
//! ```text
//! ae_testkit::conformance!(Epoll);
//! ae_testkit::conformance!(without_pwait2, Epoll::without_pwait2);
//! ```
//!
//! A backend that has completion I/O adds [`completions_conformance!`].
//!
//! A program can also run each [`Check`] itself, and read the [`Outcome`]. A check runs in a
//! process of its own with a deadline, so a hang or a crash fails that check alone.
//!
//! To test your handlers and not a backend, see [`sim`].
//!
//! # What a compatible release may change
//!
//! - It may add checks and make them stricter, so a backend that breaks the contract of
//!   [`ApiState`](ae_core::ApiState) may start to fail. A check keeps its name.
//! - It may add kinds of [`Fault`](sim::Fault), which are off until you switch them on.
//! - It may change the run that a seed gives, and the wording of any message.

mod alloc;
mod check;
mod checks;
mod isolate;
mod machine;
mod macros;
mod memlock;
pub mod sim;
mod skip;
mod support;

pub use alloc::CountingAllocator;
pub use check::{Check, Outcome};

/// Items that the macros expand to, or that the workspace's own tests share. They are not public
/// API.
#[doc(hidden)]
pub mod __private {
    pub use crate::macros::run_as_test;
    pub use crate::memlock::forgo_scarce_locked_memory;
    pub use crate::skip::report_skip;
    pub use ae_core::ApiState;
}
