//! The `kv` example beside Redis. A message is one SET or one GET, with its reply.

use anyhow::Result;

use crate::case::{Against, Case, Context, Role, Subject};
use crate::load::meter::CPU;
use crate::load::{self, Load, Protocol};
use crate::server::{BACKENDS, Server};

pub(crate) fn cases() -> Vec<Case> {
    [("20 B", 20), ("24 KB", 24_000), ("400 KB", 400_000)].map(case).into()
}

fn case((label, size): (&str, usize)) -> Case {
    let load = Load { protocol: Protocol::Resp, size, connections: 50 };
    let ours = BACKENDS.map(|(name, _)| load.on(name, Role::Ours, move |cx| server(cx, name)));
    let case = load
        .case(format!("kv/{}", label.replace(' ', "")), &format!("SET and GET of {label} by turns"))
        .headline(format!("kv, SET and GET of {label}"))
        .contenders(ours)
        .contenders([load.on("redis", Role::Peer, redis)]);
    if size > 20 {
        return load::at_most_the_best_peer(case);
    }
    let case = case.target(CPU, Subject::Named("ae-epoll"), Against::FastestPeer, 0.88);
    case.target(CPU, Subject::Named("ae-uring"), Against::FastestPeer, 0.75)
}

/// Starts `kv` on the backend of the contender `name`, or else Redis.
pub(crate) fn server(cx: &Context, name: &'static str) -> Result<Server> {
    let Some(backend) = name.strip_prefix("ae-") else { return redis(cx) };
    Server::example(cx.program("kv")?.args(["--bind", "127.0.0.1", "--port", "0"]), backend, cx.cpu)
}

/// Like `kv`, it keeps nothing on disk. One thread serves the clients, which is its default.
fn redis(cx: &Context) -> Result<Server> {
    Server::packaged(cx, "redis", &[], |port| {
        format!("bind 127.0.0.1\nport {port}\nsave \"\"\nappendonly no\n")
    })
}
