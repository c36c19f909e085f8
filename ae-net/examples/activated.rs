//! An echo server on a listening socket that it inherits, as from systemd.
//!
//! ```text
//! cargo build --example activated
//! systemd-socket-activate --listen 127.0.0.1:8080 target/debug/examples/activated
//! ```

use ae_auto::EventLoop;
use ae_net::Net;
use anyhow::Context;

fn main() -> anyhow::Result<()> {
    let inherited = listenfd::ListenFd::from_env().take_tcp_listener(0)?;
    let socket =
        inherited.context("no socket was passed: start this with systemd-socket-activate")?;
    let mut el = EventLoop::<()>::new()?;
    let echo = el.service().on_data(|el, _, conn, data| {
        _ = el.write(conn, data);
        data.len()
    });
    let listener = el.adopt_listener(socket, echo)?;
    println!("listening on {}, backend {}", el.listener_address(listener)?, el.backend_name());
    Ok(el.run(&mut ())?)
}
