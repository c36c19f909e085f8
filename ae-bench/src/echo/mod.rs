//! TCP echo on loopback.
//!
//! An echo contender is two processes: its server on one processor, and on the other a load that
//! is the same for all. The load verifies every reply, and takes all the figures.

mod clients;
mod load;
mod ring;
mod servers;

use anyhow::{Result, bail};

use crate::case::Better::{Higher, Lower};
use crate::case::{Against, Case, Contender, Session, Subject};
use crate::loops::Loop;
use crate::worker::{self, Worker};

const EPOLL_PEERS: &[&str] = &["c-ae", "libev", "libevent", "libuv", "mio", "calloop", "tokio"];

struct Pair {
    /// First, so that it ends first and never sees its server go.
    load: Worker,
    _server: Worker,
}

impl Session for Pair {
    fn slice(&mut self) -> Result<Vec<f64>> {
        self.load.slice()
    }
}

/// Every server, under the load that [`load::run`] knows as `shape`.
fn servers(shape: &'static str, connections: usize) -> impl Iterator<Item = Contender> {
    Loop::all().map(move |one| {
        Contender::new(one.name(), one.role(), move |cx| {
            let server = Worker::start(one.command(cx, "echo")?.arg(one.name()), cx.cpu)?;
            let mut load = worker::rust("echo")?;
            load.args(["load", shape, &connections.to_string(), &server.greeting]);
            load.arg(server.process.0.id().to_string());
            Ok(Pair { load: Worker::start(&mut load, cx.other_cpu)?, _server: server })
        })
    })
}

fn echo(connections: usize) -> Case {
    let about = format!("64-byte TCP echo on {connections} connections, one message on each");
    Case::new(format!("echo/{connections}"), about)
        .metric("rate", "messages/s", Higher)
        .metric("median", "µs", Lower)
        .metric("p99", "µs", Lower)
        .metric("server CPU", "ns/message", Lower)
        .metric("load CPU", "ns/message", Lower)
        .contenders(servers("steady", connections))
        .rounds(15, 3)
        .target("rate", Subject::OurBest, Against::BestOf(EPOLL_PEERS), 1.2)
        .target("rate", Subject::OurBest, Against::BestOf(&["monoio"]), 1.0)
}

pub(crate) fn cases() -> Vec<Case> {
    vec![
        echo(50),
        echo(1000),
        Case::new("echo/short", "connect, one echo and a reset, 32 at a time")
            .metric("rate", "connections/s", Higher)
            .metric("server CPU", "ns/connection", Lower)
            .metric("load CPU", "ns/connection", Lower)
            .contenders(servers("short", 32)),
        Case::new("echo/idle", "the server's growth for 1,000 connections that each had one echo")
            .metric("memory", "bytes/connection", Lower)
            .contenders(servers("idle", 1000))
            .exact(),
    ]
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [name] => servers::run(name),
        ["load", shape, connections, port, pid] => {
            load::run(shape, connections.parse()?, port.parse()?, pid.parse()?)
        }
        _ => bail!("no such worker: {args:?}"),
    }
}
