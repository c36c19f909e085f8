//! A small Redis on ae. Start it, and talk to it with `redis-cli -p 7379`:
//!
//! ```text
//! cargo run --release --example kv -- --port 7379 --backend epoll
//! ```
//!
//! Read `server.rs` first: it is the only file that uses the loop or a connection. `resp.rs` is the
//! protocol, `commands.rs` runs requests on the keys of `store.rs`, and `log.rs` makes them last.

#![forbid(unsafe_code)]

mod commands;
mod log;
mod resp;
mod server;
mod store;

use std::net::IpAddr;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// A small Redis on the ae event loop.
#[derive(Parser)]
#[command(name = "kv")]
struct Options {
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1", value_name = "IP")]
    bind: IpAddr,
    /// The port to listen on, or 0 for any free one
    #[arg(long, default_value_t = 7379)]
    port: u16,
    /// The multiplexer: epoll, uring, kqueue, evport, select or auto [default: $AE_BACKEND, or auto]
    #[arg(long, value_name = "NAME")]
    backend: Option<String>,
    /// Log every write to this file before it is acknowledged, and replay the file at start
    #[arg(long, value_name = "FILE")]
    appendonly: Option<PathBuf>,
    /// Close a client that has neither sent nor received for this long, or never if 0
    #[arg(long, default_value_t = 0, value_name = "SECS")]
    timeout: u64,
}

fn main() -> ExitCode {
    raise_descriptor_limit();
    let Err(error) = server::run(&Options::parse()) else { return ExitCode::SUCCESS };
    report(format_args!("{error:#}"));
    ExitCode::FAILURE
}

/// Tells the operator. Unlike `eprintln!`, it does not panic if nobody is listening any more.
fn report(message: std::fmt::Arguments<'_>) {
    use std::io::Write;
    let _ = writeln!(std::io::stderr(), "kv: {message}");
}

/// The usual soft limit of 1024 is too few. If this fails, fewer clients are served at a time.
fn raise_descriptor_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}
