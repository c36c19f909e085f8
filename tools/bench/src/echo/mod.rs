//! TCP echo on loopback.
//!
//! Messages of 64 bytes have a load of their own here, which is light enough to keep a server busy.
//! Larger ones use [`crate::load`].

mod clients;
mod load;
mod ring;
mod servers;

use anyhow::{Result, bail};

use self::clients::SIZE;
use crate::case::Better::Lower;
use crate::case::{Against, Case, Contender, Context, Role, Subject};
use crate::load::meter::{self, CPU, RATE};
use crate::load::{Load, Loaded, Protocol};
use crate::loops::Loop;
use crate::server::Server;
use crate::worker;

const EPOLL_PEERS: &[&str] = &["c-ae", "libev", "libevent", "libuv", "mio", "calloop", "tokio"];

/// The servers that cope with a full socket, as large messages need.
const QUEUEING: [&str; 4] = ["ae-epoll", "ae-uring", "tokio", "monoio"];

pub(crate) fn cases() -> Vec<Case> {
    let sweep = [
        steady("echo/64B", 50, Loop::all()),
        large("2 KiB", 2 << 10, 50),
        large("16 KiB", 16 << 10, 50),
        large("128 KiB", 128 << 10, 8),
        ["ae-epoll", "ae-uring"]
            .into_iter()
            .fold(large("1 MiB", 1 << 20, 8).headline("echo of 1 MiB"), |case, name| {
                case.target(CPU, Subject::Named(name), Against::BestOf(&["monoio"]), 1.05)
            }),
    ];
    let sweep = sweep.map(|case| {
        case.target(CPU, Subject::Named("ae-uring"), Against::BestOf(&["ae-epoll"]), 1.05)
    });
    sweep.into_iter().chain([crowd(), round_trip(), short(), idle()]).collect()
}

/// Starts the server of `one` on `cpu`, for messages of `size` bytes.
pub(crate) fn server(cx: &Context, one: Loop, size: usize, cpu: usize) -> Result<Server> {
    Server::worker(one.command(cx, "echo")?.args([&size.to_string(), one.name()]), cpu)
}

/// The server of `one`, under the load that [`load::run`] knows as `shape`.
fn contender(one: Loop, shape: &'static str, connections: usize) -> Contender {
    Contender::new(one.name(), one.role(), move |cx| {
        let mut load = worker::rust("echo")?;
        load.args(["load", shape, &connections.to_string()]);
        Loaded::start(cx, server(cx, one, SIZE, cx.cpu)?, &mut load)
    })
}

fn steady(name: &str, connections: usize, loops: impl Iterator<Item = Loop>) -> Case {
    let about = format!("echo of 64 B, with {connections} in flight, each on its own connection");
    meter::metrics(Case::new(name, about))
        .metric("p99", "µs", Lower)
        .contenders(loops.map(|one| contender(one, "steady", connections)))
        .rounds(15, 3)
}

fn large(label: &str, size: usize, connections: usize) -> Case {
    let load = Load { protocol: Protocol::Echo, size, connections };
    let loops = Loop::all().filter(|one| QUEUEING.contains(&one.name()));
    let start =
        |one: Loop| load.on(one.name(), one.role(), move |cx| server(cx, one, size, cx.cpu));
    load.case(format!("echo/{}", label.replace(' ', "")), &format!("echo of {label}"))
        .contenders(loops.map(start))
}

fn crowd() -> Case {
    steady("echo/1000", 1000, Loop::all().chain([Loop::Rust("ae-uring-gathering", Role::Ours)]))
        .headline("echo of 64 B, 1,000 connections")
        .target(CPU, Subject::Named("ae-epoll"), Against::BestOf(EPOLL_PEERS), 1.0)
        .target(CPU, Subject::Named("ae-uring"), Against::BestOf(EPOLL_PEERS), 0.85)
}

/// Polling spends processor time to save a wake-up, so this is the one server case that the rate decides.
fn round_trip() -> Case {
    let polling = ["ae-epoll-polling", "ae-uring-polling"];
    let loops = polling.map(|name| Loop::Rust(name, Role::Ours)).into_iter().chain(Loop::all());
    let case = steady("echo/round-trip", 1, loops).headline("round trips, polling for 50 µs");
    polling
        .into_iter()
        .fold(case, |case, name| case.target(RATE, Subject::Named(name), Against::FastestPeer, 1.2))
}

fn short() -> Case {
    meter::metrics(Case::new("echo/short", "connect, one echo and a reset, 32 at a time"))
        .contenders(Loop::all().map(|one| contender(one, "short", 32)))
        .rounds(30, 3)
        .target(CPU, Subject::Named("ae-epoll"), Against::BestOf(&["mio"]), 1.0)
        .target(CPU, Subject::Named("ae-uring"), Against::BestOf(&["mio"]), 0.95)
}

fn idle() -> Case {
    Case::new("echo/idle", "the server's growth for 1,000 connections that each had one echo")
        .metric("memory", "bytes/connection", Lower)
        .contenders(Loop::all().map(|one| contender(one, "idle", 1000)))
        .exact()
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [size, name] => servers::run(name, size.parse()?),
        ["load", shape, connections, port, pid] => {
            load::run(shape, connections.parse()?, port.parse()?, pid.parse()?)
        }
        _ => bail!("no such worker: {args:?}"),
    }
}
