//! The servers that echo frames. Each prints `ready PORT`, and serves until it is killed.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;

use ae_core::{ApiState, EventLoop};
use ae_net::Net;
use ae_tls::TlsService;
use anyhow::{Result, bail};
use bytes::{Buf, BytesMut};
use rustls::ServerConfig;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use super::{HEADER, Kind};
use crate::case::skip;
use crate::listen;
use crate::tls::identity;

/// The size that a task's buffer starts at, as in the chapter on framing of tokio's tutorial.
const BUFFER: usize = 4096;

pub(super) fn run(name: &str, kind: Kind, dir: &Path) -> Result<()> {
    let tls = (kind == Kind::Storm).then(|| identity::server_config(dir)).transpose()?;
    match name {
        "ae-epoll" => ours::<ae_epoll::Epoll>(kind, tls),
        "ae-uring" => ours::<ae_uring::Uring>(kind, tls),
        "tokio" => tokio(kind, tls),
        _ => bail!("no server is called {name}"),
    }
}

/// How many bytes at the start of `data` are whole frames.
fn whole_frames(data: &[u8]) -> usize {
    let mut rest = data;
    while let Some(&header) = rest.first_chunk() {
        let len = (u32::from_be_bytes(header) as usize).max(HEADER);
        let Some(next) = rest.get(len..) else { break };
        rest = next;
    }
    data.len() - rest.len()
}

/// Without a limit the kernel would take megabytes for each client that does not read.
pub(super) fn limit_send_buffer(socket: impl AsFd) {
    SockRef::from(&socket).set_send_buffer_size(32 << 10).expect("a socket has a send buffer");
}

fn ours<B: ApiState>(kind: Kind, tls: Option<Arc<ServerConfig>>) -> Result<()> {
    let el = EventLoop::<(), B>::new().map_err(skip)?;
    let mut service = el.service().on_data(|el, _, conn, data| {
        let len = whole_frames(data);
        if len > 0 {
            _ = el.write(conn, &data[..len]);
        }
        len
    });
    if let Some(config) = tls {
        service = service.tls_server(config);
    }
    if kind == Kind::Unread {
        // tokio's task stops reading with one buffer unsent, and these marks ask the same of ae.
        service = service.marks(BUFFER / 4, BUFFER).on_open(|el, _, conn| {
            limit_send_buffer(el.socket(conn).expect("it has just opened"));
        });
    }
    listen::with_ae(el, service)
}

fn tokio(kind: Kind, tls: Option<Arc<ServerConfig>>) -> Result<()> {
    // Each has its own type of task, so that a plain connection does not pay for a TLS session.
    match tls.map(TlsAcceptor::from) {
        Some(acceptor) => listen::with_tokio(|stream| {
            let acceptor = acceptor.clone();
            async move { echo(&mut acceptor.accept(stream).await?).await }
        }),
        None => listen::with_tokio(|mut stream| {
            if kind == Kind::Unread {
                limit_send_buffer(&stream);
            }
            async move { echo(&mut stream).await }
        }),
    }
}

async fn echo(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> io::Result<()> {
    let mut buffer = BytesMut::with_capacity(BUFFER);
    while stream.read_buf(&mut buffer).await? > 0 {
        let len = whole_frames(&buffer);
        if len > 0 {
            stream.write_all(&buffer[..len]).await?;
            stream.flush().await?;
            buffer.advance(len);
        }
    }
    Ok(())
}
