//! Simulated clients and networks, for testing services with no socket.
//!
//! A [`Client`] follows a script against one service, and a [`Network`] joins a loop's own `listen`
//! and `connect`. Both run on the loop's timers. On the backend `ae_testkit::sim::Sim` the timers
//! have a virtual clock, so a test takes no real time either.
//!
//! ```
//! use ae_net::Net;
//! use ae_net::sim::{Client, End};
//! use ae_testkit::sim::Sim;
//! use std::time::Duration;
//!
//! let mut el = ae_core::EventLoop::<(), Sim>::new()?;
//! let service = el.service().idle_timeout(Duration::from_secs(60));
//! let client = Client::connect(&mut el, service)?;
//! client.wait(Duration::from_secs(59)).send("still here");
//!
//! el.run_until_idle(&mut ())?;
//! assert_eq!(client.end(), Some((End::Normal, Duration::from_secs(119))));
//! # Ok::<(), std::io::Error>(())
//! ```

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;
mod client;
mod kernel;
mod network;
mod poller;
mod random;
mod script;
mod socket;
mod stream;

pub use self::client::{Client, End};
pub use self::network::Network;
pub(crate) use self::poller::Poller;
pub(crate) use self::socket::Socket;
