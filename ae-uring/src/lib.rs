//! Redis's event loop on Linux's io_uring. This crate is all that a program needs.
//!
//! ```no_run
//! use ae_uring::EventLoop;
//! use std::time::Duration;
//!
//! let mut el = EventLoop::<()>::new()?;
//! el.call_after(Duration::from_millis(1), |el, _| println!("woke on {}", el.backend_name()));
//! el.run_until_idle(&mut ())?;
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! The backend needs Linux 5.11, and 6.1 for completion I/O. Many containers refuse io_uring, and
//! creating the loop then fails with an error that says so. `ae-auto` falls back to epoll there.
//!
//! The methods are described on [`ae_core::EventLoop`]. This crate is empty on other systems, and
//! on architectures that the io-uring crate has no bindings for, such as all 32-bit ones.
#![cfg(has_uring)]

mod buffers;
mod fallback;

mod inner_epoll;
mod memlock;
mod requests;
mod ring;
mod setup;
mod streams;
mod sys;
mod uring;
mod wait_batcher;

pub use ae_core::*;
pub use setup::Builder;
pub use uring::Uring;

/// This crate's backend, under the name that every backend crate gives its own. A type that is
/// written with it, such as `Service<App, Backend>`, survives a change of crate.
pub type Backend = Uring;

/// The loop on io_uring. Its handlers share a state `S`.
pub type EventLoop<S = ()> = ae_core::EventLoop<S, Uring>;

/// Reaches this crate's [`EventLoop`] from any thread.
pub type Handle<S = ()> = ae_core::Handle<S, Uring>;
