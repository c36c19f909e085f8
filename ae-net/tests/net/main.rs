//! One suite for connections, on readiness and on completions.
//!
//! Each test is written once, and runs on every variant of the loop, in a process of its own.

#[macro_use]
mod variants;
mod buffering;
mod imitate;
mod intercept;
mod link;
mod needs;
mod rig;
mod ways;

mod adopting;
mod bounds;
mod bulk;
mod closing;
mod commit;
mod connecting;
mod cuts;
mod dead_peers;
mod deadlock;
mod detaching;
mod farewell;
mod files;
mod flow;
mod half_close;
mod handover;
mod keepalive;
mod last_words;
mod lateness;
mod lifecycle;
mod lingering;
mod lookups;
mod matrix;
mod memory;
mod mixing;
mod moving;
mod names;
mod older_backends;
mod other_systems;
mod outlasting;
mod overload;
mod pool;
mod process;
mod progress;
mod property;
mod reentry;
mod relay;
mod replacing;
mod settings;
mod sharing;
mod shortage;
mod sigpipe;
mod silence;
mod slow_files;
mod stdio;
mod stopping;
mod strangers;
mod timeouts;
mod uncopied;
mod unsent;
mod vectored;
