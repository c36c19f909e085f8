//! The command line.

use std::net::IpAddr;
use std::path::PathBuf;

use clap::Parser;

/// A small Redis on the ae event loop.
#[derive(Parser)]
#[command(name = "kv")]
pub(crate) struct Options {
    /// The address to listen on
    #[arg(long, default_value = "127.0.0.1", value_name = "IP")]
    pub(crate) bind: IpAddr,
    /// The port to listen on, or 0 for any free one
    #[arg(long, default_value_t = 7379)]
    pub(crate) port: u16,
    /// The multiplexer: epoll, uring, kqueue, evport, select or auto [default: $AE_BACKEND, or
    /// auto]
    #[arg(long, value_name = "NAME")]
    pub(crate) backend: Option<String>,
    /// Log every write to this file before it is acknowledged, and replay the file at start
    #[arg(long, value_name = "FILE")]
    pub(crate) appendonly: Option<PathBuf>,
    /// Close a client that has neither sent nor received for this long, or never if 0
    #[arg(long, default_value_t = 0, value_name = "SECS")]
    pub(crate) timeout: u64,
    /// Close the clients that hold most when all their buffers take more than this, or never if 0
    #[arg(long, default_value_t = 0, value_name = "BYTES")]
    pub(crate) maxmemory_clients: usize,
}
