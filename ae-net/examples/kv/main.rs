//! A small Redis on ae. Start it, and talk to it with `redis-cli -p 7379`:
//!
//! ```text
//! cargo run --release --example kv -- --port 7379 --backend epoll
//! ```
//!
//! Read `server.rs` first: it is the only file that uses the loop or a connection. `resp.rs` is the
//! protocol, `commands.rs` runs requests on the keys of `store.rs`, and `log.rs` makes the changes
//! durable.

#![forbid(unsafe_code)]

mod commands;
mod log;
mod options;
mod resp;
mod server;
mod store;

use std::process::ExitCode;

use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::options::Options;

fn main() -> ExitCode {
    raise_descriptor_limit();
    let Err(error) = server::run(&Options::parse()) else { return ExitCode::SUCCESS };
    report(format_args!("{error:#}"));
    ExitCode::FAILURE
}

/// Prints a message to standard error. Unlike `eprintln!`, it does not panic if that is closed.
fn report(message: std::fmt::Arguments<'_>) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "kv: {message}");
}

/// Raises the soft limit on descriptors, which is usually only 1024. If that fails, fewer clients
/// are served at a time.
fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}
