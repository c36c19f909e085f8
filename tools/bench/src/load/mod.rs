//! Load on a server.
//!
//! A contender is two processes: its server on one processor, and on the other a load that is the
//! same for all. The load verifies every byte of every reply, and takes all the figures.

mod client;
mod message;
pub(crate) mod meter;
mod open;
pub(crate) mod payload;
mod protocol;

use std::net::{Ipv4Addr, TcpStream};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail};
use socket2::SockRef;

use self::client::Clients;
pub(crate) use self::protocol::Protocol;
use crate::case::{Against, Case, Contender, Context, Role, Session, Subject};
use crate::server::{BACKENDS, Server};
use crate::worker::{self, Worker};

/// A slice ends after this many bytes of payload or this many messages, whichever comes first.
const SLICE_BYTES: usize = 48 << 20;
const SLICE_MESSAGES: usize = 4_000;
/// The messages in a slice of an open loop.
const PACED_MESSAGES: usize = 2_000;

pub(crate) fn messages_in_a_slice(size: usize) -> usize {
    (SLICE_BYTES / size).min(SLICE_MESSAGES)
}

/// Connections that each keep one request in flight.
#[derive(Clone, Copy)]
pub(crate) struct Load {
    pub(crate) protocol: Protocol,
    /// The bytes of payload in a message.
    pub(crate) size: usize,
    pub(crate) connections: usize,
}

impl Load {
    /// A case with the metrics that this load gives.
    pub(crate) fn case(self, name: impl Into<String>, about: &str) -> Case {
        let about = format!("{about}, on {} connections", self.connections);
        meter::metrics(Case::new(name, about)).rounds(24, 3)
    }

    /// The server that `start` starts, under this load.
    pub(crate) fn on(
        self,
        name: &str,
        role: Role,
        start: impl Fn(&Context) -> Result<Server> + 'static,
    ) -> Contender {
        Contender::new(name, role, move |cx| {
            Loaded::start(cx, start(cx)?, &mut self.command(None)?)
        })
    }

    /// The load's worker. With a `rate` of requests per second its loop is open, and its figures are
    /// the p50, the p99, the server's processor time and that rate.
    pub(crate) fn command(self, rate: Option<f64>) -> Result<Command> {
        let mut load = worker::rust("load")?;
        load.args([self.protocol.name(), &rate.unwrap_or(0.0).to_string()]);
        load.args([self.size, self.connections].map(|number| number.to_string()));
        Ok(load)
    }
}

/// Adds the target that each backend costs no more processor time than the best peer.
pub(crate) fn at_most_the_best_peer(case: Case) -> Case {
    BACKENDS.into_iter().fold(case, |case, (name, _)| {
        case.target(meter::CPU, Subject::Named(name), Against::FastestPeer, 1.0)
    })
}

/// A server, and the worker that loads it.
pub(crate) struct Loaded {
    /// It is declared first, so that it ends first and does not log the resets of the load's end.
    _server: Server,
    load: Worker,
}

impl Loaded {
    /// The last two arguments of `load` will be the server's port and its process id.
    pub(crate) fn start(cx: &Context, server: Server, load: &mut Command) -> Result<Self> {
        load.args([server.port.to_string(), server.pid().to_string()]);
        Ok(Self { load: Worker::start(load, cx.other_cpu)?, _server: server })
    }
}

impl Session for Loaded {
    fn slice(&mut self) -> Result<Vec<f64>> {
        self.load.slice()
    }
}

/// A blocking connection. Closing it sends a reset, which leaves no port in `TIME_WAIT`.
pub(crate) fn connect(port: u16) -> Result<TcpStream> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
    Ok(stream)
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let [protocol, rate, size, connections, port, pid] = args else {
        bail!("no such worker: {args:?}")
    };
    let protocol = Protocol::named(protocol)?;
    let load = Load { protocol, size: size.parse()?, connections: connections.parse()? };
    let (mut clients, pid) = (Clients::connect(load, port.parse()?)?, pid.parse()?);
    let (messages, rate) = (messages_in_a_slice(load.size), rate.parse::<f64>()?);
    worker::serve(|| {
        // Since the last slice the caches have gone cold, and the server may have freed its buffers.
        clients.pass(2 * load.connections)?;
        if rate == 0.0 {
            return meter::measure(pid, messages, || clients.pass(messages));
        }
        let (interval, mut latencies) = (Duration::from_secs_f64(1.0 / rate), Vec::new());
        // A server that adapts to its load has to see this rate first.
        clients.paced_pass(PACED_MESSAGES / 4, interval)?;
        let pass = || clients.paced_pass(PACED_MESSAGES, interval).map(|found| latencies = found);
        let cpu = meter::measure(pid, PACED_MESSAGES, pass)?[0];
        let [p50, p99] =
            [50, 99].map(|rank| latencies[PACED_MESSAGES * rank / 100].as_secs_f64() * 1e6);
        Ok(vec![p50, p99, cpu, rate])
    })
}
