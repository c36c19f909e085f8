//! Redis's event loop on Linux's epoll. This crate is all that a program needs.
//!
//! ```
//! use ae_epoll::{EventLoop, Next};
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
//! The methods are described on [`ae_core::EventLoop`]. On other systems this crate is empty.
#![cfg(target_os = "linux")]

mod epoll;

pub use ae_core::*;
pub use epoll::Epoll;

/// This crate's backend. Every backend crate has this alias, so a type such as
/// `Service<App, Backend>` needs no change when a program switches crates.
pub type Backend = Epoll;

/// The loop on epoll. Its handlers share a state `S`.
pub type EventLoop<S = ()> = ae_core::EventLoop<S, Epoll>;

/// Wakes, stops or posts to this crate's [`EventLoop`] from any thread.
pub type Handle<S = ()> = ae_core::Handle<S, Epoll>;
