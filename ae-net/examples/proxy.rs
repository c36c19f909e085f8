//! A TCP proxy with back-pressure: a slow reader holds back a fast sender, and memory stays bounded.
//!
//! ```text
//! cargo run --release --example proxy -- 127.0.0.1:8080 127.0.0.1:7379
//! ```

use std::collections::HashMap;
use std::time::Duration;

use ae_auto::{Auto, EventLoop};
use ae_net::{Address, Conn, Flow, Net, Service};
use clap::Parser;

/// Passes each connection on to another address. AE_BACKEND picks the multiplexer.
#[derive(Parser)]
struct Options {
    /// Where to listen: IP:PORT, or the path of a Unix socket
    listen: Address,
    /// Where to connect
    target: Address,
}

/// Each connection's other half.
type Pairs = HashMap<Conn, Conn>;

/// What both halves do. A call on a half that has just closed fails, and `on_close` deals with that.
fn relay() -> Service<Pairs, Auto> {
    Service::<Pairs, Auto>::default()
        .pause_when_full(false)
        .close_timeout(Duration::from_secs(300))
        .on_data(|el, pairs, conn, data| {
            if let Some(&other) = pairs.get(&conn)
                && let Ok(Flow::Full) = el.write(other, data)
            {
                _ = el.pause(conn);
            }
            data.len()
        })
        .on_drained(|el, pairs, conn| _ = pairs.get(&conn).map(|&other| el.resume(other)))
        .on_end(|el, pairs, conn, _| _ = pairs.get(&conn).map(|&other| el.close_write(other)))
        .on_close(|el, pairs, conn, reason| {
            let Some(other) = pairs.remove(&conn) else { return };
            pairs.remove(&other);
            if reason.is_clean() {
                _ = el.close(other);
            } else {
                eprintln!("proxy: {reason}");
                _ = el.abort(other);
            }
        })
}

fn main() -> anyhow::Result<()> {
    let Options { listen, target } = Options::parse();
    let mut el = EventLoop::<Pairs>::new()?;
    let service = relay().on_open(move |el, pairs, client| match el.connect(&target, relay()) {
        Ok(server) => pairs.extend([(client, server), (server, client)]),
        Err(error) => {
            eprintln!("proxy: {error}");
            _ = el.abort(client);
        }
    });
    let listener = el.listen(listen, service)?;
    println!("listening on {}, backend {}", el.listener_address(listener)?, el.backend_name());
    Ok(el.run(&mut Pairs::new())?)
}
