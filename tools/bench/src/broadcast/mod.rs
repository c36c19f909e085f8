//! The memory that a server needs to pass one large message on to many slow readers.
//!
//! The server greets each connection with one byte. When a whole message has come in on any of
//! them, it sends that to all of them.

mod load;
mod servers;

use anyhow::{Result, bail};

use crate::case::{Against, Better, Case, Contender, Role, Subject};
use crate::load::Loaded;
use crate::server::{BACKENDS, Server};
use crate::worker;

const SIZE: usize = 1 << 20;
const GREETING: [u8; 1] = *b"+";

pub(crate) fn cases() -> Vec<Case> {
    [200, 1000].map(case).into()
}

fn case(connections: usize) -> Case {
    let contender = |name: &'static str, role| {
        Contender::new(name, role, move |cx| {
            let server = Server::worker(worker::rust("broadcast")?.arg(name), cx.cpu)?;
            let mut load = worker::rust("broadcast")?;
            Loaded::start(cx, server, load.args(["load", &connections.to_string()]))
        })
    };
    let about = format!("one message of 1 MiB to {connections} connections that read it in turn");
    let case = Case::new(format!("broadcast/{connections}"), about)
        .metric("peak memory", "MB", Better::Lower)
        .contenders(BACKENDS.map(|(name, _)| contender(name, Role::Ours)))
        .contenders([contender("tokio", Role::Peer)])
        .exact();
    BACKENDS.into_iter().fold(case, |case, (name, _)| {
        case.target("peak memory", Subject::Named(name), Against::Absolute, 16.0)
    })
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [name] => servers::run(name),
        ["load", connections, port, pid] => {
            load::run(connections.parse()?, port.parse()?, pid.parse()?)
        }
        _ => bail!("no such worker: {args:?}"),
    }
}
