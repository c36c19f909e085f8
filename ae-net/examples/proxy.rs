//! A TCP proxy with back-pressure: a slow reader holds back a fast sender, and memory stays bounded.
//!
//! ```text
//! cargo run --release --example proxy -- 127.0.0.1:8080 127.0.0.1:7379
//! ```

use std::collections::HashMap;
use std::time::Duration;

use ae_auto::{Auto, EventLoop, Signal};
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

/// How long connections may go on after a signal. Those that are left then are reset.
const GRACE: Duration = Duration::from_secs(10);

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
        // A proxy cannot tell where a stream may be cut, so each goes on until its ends close it.
        .on_shutdown(|_, _, _| {})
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
    for signal in [Signal::INT, Signal::TERM] {
        el.on_signal(signal, |el, _, _| el.shutdown(GRACE, |el, _| el.stop()))?;
    }
    println!("listening on {}, backend {}", el.listener_address(listener)?, el.backend_name());
    Ok(el.run(&mut Pairs::new())?)
}
