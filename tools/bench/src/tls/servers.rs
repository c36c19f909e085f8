//! The TLS servers. Each prints `ready PORT`, and serves until it is killed.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use ae_core::{ApiState, EventLoop};
use ae_net::{Conn, Net};
use ae_tls::TlsService;
use anyhow::{Result, bail};
use bytes::Bytes;
use rustls::ServerConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::{Exchange, identity};
use crate::case::skip;
use crate::listen;
use crate::load::payload::payload;

pub(super) fn run(name: &str, exchange: Exchange, dir: &Path) -> Result<()> {
    let config = identity::server_config(dir)?;
    match name {
        "ae-epoll" => ours::<ae_epoll::Epoll>(exchange, config),
        "ae-uring" => ours::<ae_uring::Uring>(exchange, config),
        "tokio-rustls" => tokio(exchange, config),
        _ => bail!("no server is called {name}"),
    }
}

fn ours<B: ApiState>(exchange: Exchange, config: Arc<ServerConfig>) -> Result<()> {
    let el = EventLoop::<HashMap<Conn, usize>, B>::new().map_err(skip)?;
    let reply = Bytes::from_static(payload(0, exchange.reply));
    let service = el.service().tls_server(config).on_data(move |el, counts, conn, data| {
        let count = counts.entry(conn).or_default();
        *count = (*count + data.len()) % exchange.request;
        if *count == 0 {
            _ = el.write_shared(conn, reply.clone());
        }
        data.len()
    });
    listen::with_ae(el, service)
}

fn tokio(exchange: Exchange, config: Arc<ServerConfig>) -> Result<()> {
    let acceptor = TlsAcceptor::from(config);
    listen::with_tokio(|stream| {
        let handshake = acceptor.accept(stream);
        async move {
            let mut stream = handshake.await?;
            let (mut buffer, mut count) = (vec![0; exchange.request.clamp(1 << 10, 64 << 10)], 0);
            while let len @ 1.. = stream.read(&mut buffer).await? {
                count = (count + len) % exchange.request;
                if count == 0 {
                    stream.write_all(payload(0, exchange.reply)).await?;
                    stream.flush().await?;
                }
            }
            std::io::Result::Ok(())
        }
    })
}
