//! The connections of `ae-net` as streams, for the futures of `ae-task`.
//!
//! A [`Stream`] has the traits of `futures-io`, and with the feature `tokio` those of `tokio::io`.
//! An [`Acceptor`] yields one for each client, and [`Stream::connect`] makes one to a server.
//!
//! ```
//! use ae_net::Net;
//! use ae_stream::{Acceptor, Stream};
//! use ae_task::Tasks;
//! use futures_lite::{AsyncReadExt, AsyncWriteExt};
//!
//! let mut el = ae_auto::EventLoop::<String>::new()?;
//! let (handle, service) = (el.local_handle()?, el.service());
//! let mut acceptor = Acceptor::listen(&mut el, "127.0.0.1:0", service.clone())?;
//! let address = el.listener_address(acceptor.listener())?;
//!
//! let server = async move { acceptor.accept().await?.write_all(b"hello").await };
//! el.spawn(server, |_, _, _| {})?;
//! let client = async move {
//!     let mut text = String::new();
//!     Stream::connect(&handle, address, service).await?.read_to_string(&mut text).await?;
//!     handle.with(|_, heard| *heard = text)
//! };
//! el.spawn(client, |_, _, _| {})?;
//!
//! let mut heard = String::new();
//! el.run_until_idle(&mut heard)?;
//! assert_eq!(heard, "hello");
//! # Ok::<(), std::io::Error>(())
//! ```

mod acceptor;
mod calls;
mod state;
mod stream;
mod traits;

pub use acceptor::Acceptor;
pub use stream::Stream;
