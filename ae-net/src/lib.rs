//! Listeners and buffered connections for the ae event loop, over TCP and Unix sockets.
//!
//! Import [`Net`], and any loop gains `listen`, `connect`, `write` and the rest. A [`Service`]
//! holds the callbacks and the limits.
//!
//! ```
//! use ae_auto::EventLoop;
//! use ae_net::Net;
//!
//! let mut el = EventLoop::<Vec<u8>>::new()?;
//! let echo = el.service().on_data(|el, _, conn, data| {
//!     _ = el.write(conn, data);
//!     data.len()
//! });
//! let listener = el.listen("127.0.0.1:0", echo)?;
//!
//! let client = el
//!     .service()
//!     .on_data(|_, heard, _, data| {
//!         heard.extend(data);
//!         data.len()
//!     })
//!     .on_close(|el, _, _, _| el.stop());
//! let conn = el.connect(el.listener_address(listener)?, client)?;
//! el.write(conn, b"hello")?;
//! el.close_write(conn)?;
//!
//! let mut heard = Vec::new();
//! el.run(&mut heard)?;
//! assert_eq!(heard, b"hello");
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! Output leaves once per turn, after the application's before-sleep hooks. So a hook that syncs a
//! log has done so before any reply of that turn is sent. Callbacks are only ever called by the
//! loop, and never from inside a call such as `write` or `close`.
//!
//! A turn that skips the hooks sends nothing, and a turn that skips timers defers some callbacks.
//!
//! Where the backend offers [completion I/O](ae_core::backend::Completions), as io_uring does, the
//! same calls use it.

mod address;
mod conn;
mod credentials;
mod driver;
mod error;
mod filter;
mod handover;
mod machine;
mod memory;
mod net;
mod reason;
mod resolve;
mod service;
pub mod sim;
mod transport;
mod writer;

// This module comes after `service`, so that rustdoc lists the callbacks before the limits.
mod limits;

pub use address::Address;
/// The shared buffer of the `bytes` crate, for [`Net::write_shared`].
#[doc(no_inline)]
pub use bytes::Bytes;
pub use conn::{Conn, Flow, Listener};
pub use credentials::Credentials;
pub use filter::Filter;
pub use handover::{Detached, EarlyInput};
pub use net::Net;
pub use reason::Reason;
pub use service::Service;
pub use writer::Writer;
