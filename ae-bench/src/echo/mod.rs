//! TCP echo on loopback, and wakes from another thread.
//!
//! An echo contender is two processes: its server on one processor, and on the other a load that
//! is the same for all. The load verifies every reply, and takes all the figures.

mod clients;
mod load;
mod ring;
mod servers;
mod wake;
mod wakers;

use std::process::Command;

use anyhow::{Result, bail};

use crate::case::Better::{Higher, Lower};
use crate::case::{Against, Case, Contender, Context, Role, Session, Subject};
use crate::cc::{Library, Program};
use crate::worker::{self, Worker};

const FAMILY: &str = "echo";
const OURS: [&str; 3] = ["ae-uring", "ae-epoll", "ae-select"];
const EPOLL_PEERS: &[&str] = &["c-ae", "libev", "libevent", "libuv", "mio", "calloop", "tokio"];

/// A loop under test.
#[derive(Clone, Copy)]
enum Loop {
    Rust(&'static str),
    C(Library),
}

impl Loop {
    fn all() -> impl Iterator<Item = Self> {
        let peers = ["mio", "calloop", "tokio", "monoio"].map(Self::Rust);
        OURS.map(Self::Rust).into_iter().chain(Library::ALL.map(Self::C)).chain(peers)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Rust(name) => name,
            Self::C(library) => library.name(),
        }
    }

    fn role(self) -> Role {
        if OURS.contains(&self.name()) { Role::Ours } else { Role::Peer }
    }

    /// Its worker: `job` of this binary, or the C program `source`.
    fn command(self, cx: &Context, job: &str, source: &'static str) -> Result<Command> {
        match self {
            Self::C(library) => Program { source, library }.command(cx),
            Self::Rust(name) => {
                let mut command = worker::rust(FAMILY)?;
                command.args([job, name]);
                Ok(command)
            }
        }
    }
}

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
            let server = Worker::start(&mut one.command(cx, "serve", "echo.c")?, cx.cpu)?;
            let mut load = worker::rust(FAMILY)?;
            load.args(["load", shape, &connections.to_string(), &server.greeting]);
            load.arg(server.process.0.id().to_string());
            Ok(Pair { load: Worker::start(&mut load, cx.other_cpu)?, _server: server })
        })
    })
}

/// Every loop that another thread can wake, `count` times in a slice.
fn woken(shape: &'static str, count: usize) -> impl Iterator<Item = Contender> {
    // C ae has no such call, and monoio's is a feature that would tax its other cases.
    Loop::all().filter(|one| !["c-ae", "monoio"].contains(&one.name())).map(move |one| {
        Contender::new(one.name(), one.role(), move |cx| {
            let mut command = one.command(cx, "wake", "wake.c")?;
            command.arg(shape).args([count, cx.other_cpu].map(|number| number.to_string()));
            Worker::start(&mut command, cx.cpu)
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
        Case::new("wake/round-trip", "two loops on two threads pass one message back and forth")
            .metric("rate", "round trips/s", Higher)
            .contenders(woken("round-trip", 500)),
        Case::new("wake/one-way", "a thread posts messages to a loop as fast as it can")
            .metric("rate", "posts/s", Higher)
            .contenders(woken("one-way", 50_000)),
    ]
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", name] => servers::run(name),
        ["load", shape, connections, port, pid] => {
            load::run(shape, connections.parse()?, port.parse()?, pid.parse()?)
        }
        ["wake", name, shape, count, cpu] => wake::run(name, shape, count.parse()?, cpu.parse()?),
        _ => bail!("no such worker: {args:?}"),
    }
}
