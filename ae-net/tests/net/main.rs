//! One suite for connections, on readiness and on completions.
//!
//! Each test is written once, and runs on every variant of the loop, in a process of its own.

#[macro_use]
mod variants;
mod rig;
#[path = "../support/skip.rs"]
mod skip;

mod adopting;
mod closing;
mod commit;
mod flow;
mod lifecycle;
mod memory;
mod process;
mod property;
mod reentry;
mod shortage;
mod silence;
mod timeouts;
