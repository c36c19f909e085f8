//! The proxies in Rust. Each prints `ready PORT`, and serves until it is killed.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};

use ae_core::{ApiState, EventLoop};
use ae_net::{Conn, Flow, Net, Service};
use anyhow::{Result, bail};
use tokio::io::{copy_bidirectional, copy_bidirectional_with_sizes};

use crate::case::skip;
use crate::listen;

/// Each connection's other half.
type Pairs = HashMap<Conn, Conn>;

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let [port, name] = args else { bail!("no such worker: {args:?}") };
    let origin = SocketAddr::from((Ipv4Addr::LOCALHOST, port.parse()?));
    match name.as_str() {
        "ae-epoll" => ours::<ae_epoll::Epoll>(origin),
        "ae-uring" => ours::<ae_uring::Uring>(origin),
        "tokio" => tokio(origin, None),
        "tokio-64k" => tokio(origin, Some(64 << 10)),
        _ => bail!("no proxy is called {name}"),
    }
}

/// A proxy that sees every byte, as one that parses or filters has to.
fn ours<B: ApiState>(origin: SocketAddr) -> Result<()> {
    let el = EventLoop::<Pairs, B>::new().map_err(skip)?;
    let service = half().on_open(move |el, pairs, client| match el.connect(origin, half()) {
        Ok(server) => pairs.extend([(client, server), (server, client)]),
        Err(_) => _ = el.abort(client),
    });
    listen::with_ae(el, service)
}

/// Writes a connection's input to its other half, and pauses while that is full.
fn half<B: ApiState>() -> Service<Pairs, B> {
    Service::<Pairs, B>::new()
        .pause_when_full(false)
        .on_data(|el, pairs, conn, data| {
            if let Some(&other) = pairs.get(&conn)
                && let Ok(Flow::Full) = el.write(other, data)
            {
                _ = el.pause(conn);
            }
            data.len()
        })
        .on_drained(|el, pairs, conn| _ = pairs.get(&conn).map(|&other| el.resume(other)))
        .on_close(|el, pairs, conn, _| _ = pairs.remove(&conn).map(|other| el.close(other)))
}

/// Without a size for its buffers, `copy_bidirectional` is as it comes.
fn tokio(origin: SocketAddr, buffer: Option<usize>) -> Result<()> {
    listen::with_tokio(|mut client| async move {
        let mut server = tokio::net::TcpStream::connect(origin).await?;
        server.set_nodelay(true)?;
        match buffer {
            None => copy_bidirectional(&mut client, &mut server).await,
            Some(size) => copy_bidirectional_with_sizes(&mut client, &mut server, size, size).await,
        }
    })
}
