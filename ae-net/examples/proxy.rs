//! A TCP proxy. `relay` passes on the bytes and the half-closes, and a slow reader holds back a
//! fast sender, so memory stays bounded.
//!
//! ```text
//! cargo run --release --example proxy -- 127.0.0.1:8080 127.0.0.1:7379
//! ```

use std::collections::HashMap;
use std::io;
use std::net::ToSocketAddrs;
use std::time::Duration;

use ae_auto::{Backend, EventLoop, Signal};
use ae_net::{Address, Conn, Net, Reason, Service};
use anyhow::Context;
use clap::Parser;

/// Passes each connection on to another address. AE_BACKEND picks the multiplexer.
#[derive(Parser)]
struct Options {
    /// Where to listen: IP:PORT, or the path of a Unix socket
    listen: Address,
    /// Where to connect: HOST:PORT, IP:PORT, or the path of a Unix socket
    target: Address,
}

/// How long connections may go on after a signal. Any that remain after that are reset.
const GRACE: Duration = Duration::from_secs(10);

/// One connection of a pair.
struct Half {
    other: Conn,
    is_client: bool,
    /// Once the other half has closed: its reason, and how many bytes it had passed on.
    other_closed: Option<(Reason, u64)>,
}

type Halves = HashMap<Conn, Half>;

/// Connects to the target on behalf of a client. The client's input waits until the connect
/// succeeds.
fn pair(
    el: &mut EventLoop<Halves>,
    halves: &mut Halves,
    client: Conn,
    target: &Address,
    service: Service<Halves, Backend>,
) -> io::Result<()> {
    let server = el.connect(target, service)?;
    el.relay(client, server).inspect_err(|_| _ = el.abort(server))?;
    halves.insert(client, Half { other: server, is_client: true, other_closed: None });
    halves.insert(server, Half { other: client, is_client: false, other_closed: None });
    Ok(())
}

/// Reports a failed pair once both halves have closed, which is when both counts are final.
fn closed(el: &mut EventLoop<Halves>, halves: &mut Halves, conn: Conn, reason: Reason) {
    let Some(half) = halves.remove(&conn) else { return };
    let count = el.relayed(conn).unwrap_or(0);
    if let Some(other) = halves.get_mut(&half.other) {
        other.other_closed = Some((reason, count));
    } else if let Some((other_reason, other_count)) = half.other_closed
        && let Some(cause) = [other_reason, reason].iter().find(|reason| !reason.is_clean())
    {
        let (up, down) = if half.is_client { (count, other_count) } else { (other_count, count) };
        eprintln!("proxy: {cause}, after {up} bytes from the client and {down} from the target");
    }
}

fn main() -> anyhow::Result<()> {
    let Options { listen, target } = Options::parse();
    // Look the name up once now, to report a typo at once. Each connection looks it up again.
    if let Address::Name(name) = &target {
        name.to_socket_addrs().with_context(|| format!("cannot find the target {name}"))?;
    }
    let mut el = EventLoop::<Halves>::new()?;
    let outgoing = el.service().close_timeout(Duration::from_secs(300)).on_close(closed);
    let incoming = outgoing.clone().on_open(move |el, halves, client| {
        if let Err(error) = pair(el, halves, client, &target, outgoing.clone()) {
            eprintln!("proxy: {error}");
            _ = el.abort(client);
        }
    });
    let listener = el.listen(listen, incoming)?;
    for signal in [Signal::INT, Signal::TERM] {
        el.on_signal(signal, |el, _, _| el.shutdown(GRACE, |el, _| el.stop()))?;
    }
    println!("listening on {}, backend {}", el.listener_address(listener)?, el.backend_name());
    Ok(el.run(&mut Halves::new())?)
}
