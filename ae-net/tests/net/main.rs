//! One suite for connections, on readiness and on completions.
//!
//! Each test is written once, and runs on every variant of the loop, in a process of its own.

#[macro_use]
mod variants;
mod link;
mod rig;
#[path = "../support/skip.rs"]
mod skip;

mod adopting;
mod bounds;
mod closing;
mod commit;
mod connecting;
mod cuts;
mod dead_peers;
mod deadlock;
mod farewell;
mod flow;
mod half_close;
mod last_words;
mod lifecycle;
mod lingering;
mod matrix;
mod memory;
mod process;
mod progress;
mod property;
mod reentry;
mod replacing;
mod shortage;
mod silence;
mod timeouts;
mod unsent;
