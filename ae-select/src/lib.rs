//! Redis's event loop on `select`, which every Unix has. This crate is all that a program needs.
//!
//! ```
//! use ae_select::EventLoop;
//! use std::time::Duration;
//!
//! let mut el = EventLoop::<bool>::new()?;
//! el.call_after(Duration::from_millis(1), |_, fired| *fired = true);
//! let mut fired = false;
//! el.run_until_idle(&mut fired)?;
//! assert!(fired);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! The backend watches descriptors below `FD_SETSIZE`, usually 1,024, and refuses others with
//! [`ErrorKind::OutOfRange`]. A turn takes time in proportion to the highest descriptor.
//!
//! Linux's `select` does not wake a writer for a hang-up, and does not count the time for which the
//! process is stopped. So on Linux a turn that waits for writability calls `ppoll`, and the backend
//! keeps one timerfd.
//!
//! The methods are described on [`ae_core::EventLoop`].

#[cfg(target_os = "linux")]
mod ppoll;
mod select;
#[cfg(target_os = "linux")]
mod timerfd;

pub use ae_core::*;
pub use select::Select;

/// This crate's backend. Every backend crate has this alias, so a type such as
/// `Service<App, Backend>` needs no change when a program switches crates.
pub type Backend = Select;

/// The loop on `select`. Its handlers share a state `S`.
pub type EventLoop<S = ()> = ae_core::EventLoop<S, Select>;

/// Wakes, stops or posts to this crate's [`EventLoop`] from any thread.
pub type Handle<S = ()> = ae_core::Handle<S, Select>;
