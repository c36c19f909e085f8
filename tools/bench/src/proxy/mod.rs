//! TCP proxies in front of an echo server. A message is 1 MiB that passes through in each direction.
//!
//! The echo server shares the load's processor, so the proxy has one to itself.

mod servers;

use anyhow::Result;

pub(crate) use self::servers::worker;
use crate::case::{Against, Case, Contender, Context, Role, Subject};
use crate::load::meter::RATE;
use crate::load::{self, Load, Protocol};
use crate::loops::Loop;
use crate::server::{BACKENDS, Server};

const LOAD: Load = Load { protocol: Protocol::Echo, size: 1 << 20, connections: 8 };

pub(crate) fn cases() -> Vec<Case> {
    let relay =
        BACKENDS.into_iter().fold(load::at_most_the_best_peer(relay()), |case, (name, _)| {
            case.target(RATE, Subject::Named(name), Against::BestOf(&["haproxy-splice"]), 1.0)
        });
    vec![load::at_most_the_best_peer(copy()), relay]
}

fn copy() -> Case {
    LOAD.case("proxy/copy", "1 MiB each way through on_data and write")
        .headline("bulk proxy that sees the bytes")
        .contenders(BACKENDS.map(|(name, _)| rust(name, Role::Ours)))
        .contenders([haproxy("haproxy", "tune.bufsize 65536", &[])])
}

fn relay() -> Case {
    let ours = BACKENDS.map(|(name, backend)| {
        proxy(name, Role::Ours, move |cx, origin| {
            let addresses = [0, origin].map(|port| format!("127.0.0.1:{port}"));
            Server::example(cx.program("proxy")?.args(addresses), backend, cx.cpu)
        })
    });
    let splicing = ["splice-request", "splice-response"];
    LOAD.case("proxy/relay", "1 MiB each way through the proxy example")
        .headline("bulk proxy with relay")
        .contenders(ours)
        .contenders([haproxy("haproxy-splice", "tune.pipesize 1048576", &splicing)])
        .contenders(["tokio", "tokio-64k"].map(|name| rust(name, Role::Peer)))
        // Those that splice are within a few percent of each other, and a round varies by a tenth.
        .rounds(80, 8)
}

/// `start` gets the port of an echo server of its own.
fn proxy(
    name: &str,
    role: Role,
    start: impl Fn(&Context, u16) -> Result<Server> + 'static,
) -> Contender {
    LOAD.on(name, role, move |cx| {
        let tokio = Loop::Rust("tokio", Role::Peer);
        let origin = crate::echo::server(cx, tokio, LOAD.size, cx.other_cpu)?;
        Ok(start(cx, origin.port)?.in_front_of(origin))
    })
}

fn rust(name: &'static str, role: Role) -> Contender {
    proxy(name, role, move |cx, origin| {
        Server::worker(crate::worker::rust("proxy")?.args([&origin.to_string(), name]), cx.cpu)
    })
}

/// HAProxy in TCP mode on one thread, with a line of global `tuning` and these `options`.
fn haproxy(name: &str, tuning: &'static str, options: &[&str]) -> Contender {
    let options: String = options.iter().map(|option| format!("    option {option}\n")).collect();
    proxy(name, Role::Peer, move |cx, origin| {
        Server::packaged(cx, "haproxy", &["-db", "-f"], |port| {
            format!(
                "global
    nbthread 1
    maxconn 256
    noreuseport
    {tuning}
listen bench
    mode tcp
    bind 127.0.0.1:{port}
    timeout connect 5s
    timeout client 10m
    timeout server 10m
{options}    server origin 127.0.0.1:{origin}
"
            )
        })
    })
}
