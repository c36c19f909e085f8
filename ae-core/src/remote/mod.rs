//! Reaching the loop from other threads.

mod channel;
mod error;
mod handle;
mod local;
mod queue;

pub use channel::Sender;
pub use error::SendError;
pub use handle::Handle;
pub(crate) use handle::Posts;
