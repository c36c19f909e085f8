//! `ae-tls` beside tokio-rustls. Both use TLS 1.3 with the same configuration of rustls.
//!
//! A server counts the bytes that come in, and answers each whole request with the same reply.

pub(crate) mod identity;
mod load;
mod servers;

use std::path::Path;

use anyhow::{Result, bail};

use crate::case::{Against, Case, Contender, Role, Subject};
use crate::load::{Loaded, meter};
use crate::server::{self, BACKENDS, Server};
use crate::worker;

/// The sizes of a request and of its reply, and on how many connections they are exchanged.
#[derive(Clone, Copy)]
struct Exchange {
    name: &'static str,
    request: usize,
    reply: usize,
    connections: usize,
}

const EXCHANGES: [Exchange; 3] = [
    Exchange { name: "request", request: 100, reply: 1000, connections: 50 },
    Exchange { name: "download", request: 100, reply: 1 << 20, connections: 8 },
    Exchange { name: "upload", request: 1 << 20, reply: 100, connections: 8 },
];

pub(crate) fn cases() -> Vec<Case> {
    EXCHANGES.map(case).into()
}

fn case(Exchange { name: exchange, request, reply, connections }: Exchange) -> Case {
    let contender = |name: &'static str, role| {
        Contender::new(name, role, move |cx| {
            let dir = server::folder(cx, "tls")?;
            identity::create(&dir)?;
            let [mut server, mut load] = [worker::rust("tls")?, worker::rust("tls")?];
            let server = Server::worker(server.arg(exchange).arg(&dir).arg(name), cx.cpu)?;
            Loaded::start(cx, server, load.arg(exchange).arg(&dir))
        })
    };
    let about = format!("{request} B in and {reply} B out over TLS, on {connections} connections");
    let case = meter::metrics(Case::new(format!("tls/{exchange}"), about))
        .contenders(BACKENDS.map(|(name, _)| contender(name, Role::Ours)))
        .contenders([contender("tokio-rustls", Role::Peer)])
        .rounds(48, 6);
    BACKENDS.into_iter().fold(case, |case, (name, _)| {
        case.target(meter::CPU, Subject::Named(name), Against::FastestPeer, 1.05)
    })
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let exchange = EXCHANGES.into_iter().find(|e| args.first().is_some_and(|name| name == e.name));
    match (exchange, args) {
        (Some(exchange), [_, dir, name]) => servers::run(name, exchange, Path::new(dir)),
        (Some(exchange), [_, dir, port, pid]) => {
            load::run(exchange, Path::new(dir), port.parse()?, pid.parse()?)
        }
        _ => bail!("no such worker: {args:?}"),
    }
}
