//! The layer between the loop and the machines. It turns readiness, timers and the user's calls
//! into events for a connection's machine, and applies the machine's effects to the loop.

mod accept;
mod callbacks;
mod connection;
mod dial;
mod events;
pub(crate) mod listener;
pub(crate) mod open;
mod registry;
pub(crate) mod relay;
pub(crate) mod shutdown;
mod table;

pub(crate) use registry::Registry;
