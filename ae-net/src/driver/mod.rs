//! The one layer that knows the loop. It turns what happens there into events for a connection's
//! machine, and applies the effects that come out.

mod accept;
mod callbacks;
mod connection;
mod dial;
mod endpoint;
mod events;
mod hub;
pub(crate) mod listener;
pub(crate) mod open;
pub(crate) mod relay;
pub(crate) mod shutdown;
pub(crate) mod simulated;
mod table;

pub(crate) use hub::Hub;
