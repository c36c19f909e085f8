//! The parts of the `kv` example that need no socket, compiled with an allocator that counts.

mod heap;
mod properties;
mod timeouts;

#[allow(dead_code, reason = "the server uses the rest")]
#[path = "../../examples/kv/commands.rs"]
mod commands;
#[allow(dead_code, reason = "the server uses the rest")]
#[path = "../../examples/kv/log.rs"]
mod log;
#[path = "../../examples/kv/options.rs"]
mod options;
#[allow(dead_code, reason = "the server uses the rest")]
#[path = "../../examples/kv/resp.rs"]
mod resp;
#[allow(dead_code, reason = "the server uses the rest")]
#[path = "../../examples/kv/server.rs"]
mod server;
#[allow(dead_code, reason = "the server uses the rest")]
#[path = "../../examples/kv/store.rs"]
mod store;

/// Stands in for the example's own, which `log` calls.
fn report(message: std::fmt::Arguments<'_>) {
    eprintln!("kv: {message}");
}
