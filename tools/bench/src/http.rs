//! hyper on ae-stream beside hyper on tokio. A message is one request with keep-alive.

use std::convert::Infallible;
use std::net::Ipv4Addr;

use ae_core::{ApiState, EventLoop};
use ae_net::Net;
use ae_stream::Acceptor;
use ae_task::Tasks;
use anyhow::{Context, Result, bail};
use http_body_util::Full;
use hyper::server::conn::http1;
use hyper::{Response, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::case::{Against, Case, Role, Subject, skip};
use crate::load::meter::CPU;
use crate::load::payload::payload;
use crate::load::{Load, Protocol};
use crate::server::Server;
use crate::{listen, worker};

const LOAD: Load = Load { protocol: Protocol::Http, size: 64, connections: 50 };

pub(crate) fn cases() -> Vec<Case> {
    let names = [("ae-epoll", Role::Ours), ("ae-uring", Role::Ours), ("tokio", Role::Peer)];
    let contenders = names.map(|(name, role)| {
        LOAD.on(name, role, move |cx| Server::worker(worker::rust("hyper")?.arg(name), cx.cpu))
    });
    let case = LOAD
        .case("hyper", "a reply of 64 B from hyper, over HTTP/1.1")
        .headline("HTTP/1.1 with hyper")
        .contenders(contenders)
        .target(CPU, Subject::Named("ae-epoll"), Against::FastestPeer, 1.0)
        .target(CPU, Subject::Named("ae-uring"), Against::FastestPeer, 0.9);
    vec![case]
}

async fn serve(stream: impl AsyncRead + AsyncWrite + Unpin) {
    let answer = async |_| Ok::<_, Infallible>(Response::new(Full::new(payload(0, LOAD.size))));
    _ = http1::Builder::new().serve_connection(TokioIo::new(stream), service_fn(answer)).await;
}

fn ours<B: ApiState>() -> Result<()> {
    let mut el = EventLoop::<(), B>::new().map_err(skip)?;
    let (handle, service) = (el.local_handle()?, el.service());
    let mut acceptor = Acceptor::listen(&mut el, (Ipv4Addr::LOCALHOST, 0), service)?;
    let address = el.listener_address(acceptor.listener())?;
    println!("ready {}", address.tcp().context("it is TCP")?.port());
    handle.clone().spawn(async move {
        while let Ok(stream) = acceptor.accept().await {
            _ = handle.spawn(serve(stream));
        }
    })?;
    Ok(el.run(&mut ())?)
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    match args.first().map(String::as_str) {
        Some("ae-epoll") => ours::<ae_epoll::Epoll>(),
        Some("ae-uring") => ours::<ae_uring::Uring>(),
        Some("tokio") => listen::with_tokio(serve),
        _ => bail!("no such worker: {args:?}"),
    }
}
