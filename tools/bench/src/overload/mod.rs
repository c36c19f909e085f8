//! One polite client's round trips, and the server's memory, beside clients that overload it.
//!
//! Every server echoes frames, each once it is whole. A frame begins with its length, as four
//! big-endian bytes that count themselves.

mod crowds;
mod load;
mod servers;

use std::path::Path;

use anyhow::{Result, bail};

use crate::case::Better::Lower;
use crate::case::{Against, Case, Contender, Role, Subject, skip};
use crate::load::Loaded;
use crate::server::{self, BACKENDS, Server};
use crate::tls::identity;
use crate::{machine, worker};

/// The bytes of a frame's length.
const HEADER: usize = 4;
/// The descriptors that a process may need besides those of the crowd.
const SPARE_DESCRIPTORS: usize = 64;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Storm,
    Bulk,
    Slow,
    Unread,
}

/// Each case's name, what its crowd does, how many clients that has, and a description of it.
const CASES: [(&str, Kind, usize, &str); 4] = [
    ("storm", Kind::Storm, 400, "400 TLS handshakes at once"),
    ("bulk", Kind::Bulk, 1, "a bulk sender"),
    ("slow", Kind::Slow, 10_000, "10,000 slow senders"),
    ("unread", Kind::Unread, 1000, "1,000 clients that never read"),
];

pub(crate) fn cases() -> Vec<Case> {
    CASES.map(|(name, _, clients, about)| case(name, clients, about)).into()
}

fn case(crowd: &'static str, clients: usize, about: &str) -> Case {
    let contender = |name: &'static str, role| {
        Contender::new(name, role, move |cx| {
            let (needed, limit) = (clients + SPARE_DESCRIPTORS, machine::raise_descriptor_limit());
            if limit < needed {
                return Err(skip(format!("it needs {needed} descriptors, and may have {limit}")));
            }
            let dir = server::folder(cx, "overload")?;
            identity::create(&dir)?;
            let [mut server, mut load] = [worker::rust("overload")?, worker::rust("overload")?];
            let server = Server::worker(server.arg(crowd).arg(&dir).arg(name), cx.cpu)?;
            Loaded::start(cx, server, load.arg(crowd).arg(&dir))
        })
    };
    let case = Case::new(format!("overload/{crowd}"), format!("a polite client beside {about}"))
        .metric("p50", "µs", Lower)
        .metric("p99", "µs", Lower)
        .metric("peak memory", "MB", Lower)
        .contenders(BACKENDS.map(|(name, _)| contender(name, Role::Ours)))
        .contenders([contender("tokio", Role::Peer)])
        .rounds(5, 1);
    BACKENDS.into_iter().fold(case, |case, (name, _)| {
        let (ours, tokio) = (Subject::Named(name), Against::FastestPeer);
        case.target("p99", ours, tokio, 1.0).target("peak memory", ours, tokio, 1.1)
    })
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let case = CASES.into_iter().find(|case| args.first().is_some_and(|name| name == case.0));
    match (case, args) {
        (Some((_, kind, ..)), [_, dir, name]) => servers::run(name, kind, Path::new(dir)),
        (Some((_, kind, clients, _)), [_, dir, port, pid]) => {
            load::run(kind, clients, Path::new(dir), port.parse()?, pid.parse()?)
        }
        _ => bail!("no such worker: {args:?}"),
    }
}
