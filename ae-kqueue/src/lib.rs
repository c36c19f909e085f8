//! Redis's event loop on the kqueue of macOS, FreeBSD, NetBSD and OpenBSD. This crate is all that
//! a program needs.
// What follows this line, the example included, is left out where there is no kqueue.
#![cfg(has_kqueue)]
//!
//! ```
//! use ae_kqueue::{EventLoop, Next};
//! use std::time::Duration;
//!
//! let mut el = EventLoop::<u32>::new()?;
//! el.add_timer(Duration::from_micros(200), |_, ticks, _| {
//!     *ticks += 1;
//!     if *ticks < 3 { Next::After(Duration::from_micros(200)) } else { Next::Stop }
//! });
//! let mut ticks = 0;
//! el.run_until_idle(&mut ticks)?;
//! assert_eq!(ticks, 3);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! The methods are described on [`ae_core::EventLoop`]. On other systems this crate is empty,
//! except that on Linux the feature `libkqueue` links that library, found through pkg-config.
//! libkqueue gives at most 512 events a poll, and frees a queue's descriptors some time after the
//! drop, so it is for checking the backend and not for servers.

mod changes;
mod fallback;
mod kind;
mod kqueue;
mod queue;
mod sys;

pub use ae_core::*;
pub use kqueue::Kqueue;

/// This crate's backend, under the name that every backend crate gives its own. A type that is
/// written with it, such as `Service<App, Backend>`, survives a change of crate.
pub type Backend = Kqueue;

/// The loop on kqueue. Its handlers share a state `S`.
pub type EventLoop<S = ()> = ae_core::EventLoop<S, Kqueue>;

/// Reaches this crate's [`EventLoop`] from any thread.
pub type Handle<S = ()> = ae_core::Handle<S, Kqueue>;
