//! Redis's event loop on a multiplexer that is picked at run time. This crate is all that a program
//! needs. It has run on Linux, and is only type-checked for macOS and FreeBSD.
//!
//! `EventLoop::new()` takes the backend that the environment variable `AE_BACKEND` names, or else
//! the best one that works. [`Auto::named`] takes one by name.
//!
//! ```
//! let el = ae_auto::EventLoop::<()>::new()?;
//! println!("running on {}", el.backend_name());
//! for passed in el.backend().passed_over() {
//!     println!("not on {}: {}", passed.name(), passed.reason());
//! }
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! The methods are described on [`ae_core::EventLoop`].

mod auto;
mod choice;

pub use ae_core::*;
pub use auto::Auto;
pub use choice::{Builder, PassedOver};

/// This crate's backend. Every backend crate has this alias, so a type such as
/// `Service<App, Backend>` needs no change when a program switches crates.
pub type Backend = Auto;

/// The loop on a backend picked at run time. Its handlers share a state `S`.
pub type EventLoop<S = ()> = ae_core::EventLoop<S, Auto>;

/// Wakes, stops or posts to this crate's [`EventLoop`] from any thread.
pub type Handle<S = ()> = ae_core::Handle<S, Auto>;
