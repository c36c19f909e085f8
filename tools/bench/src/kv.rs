//! The `kv` example beside Redis. A message is one SET or one GET, with its reply.

use anyhow::Result;

use crate::case::{Case, Context, Role};
use crate::load::{self, Load, Protocol};
use crate::server::{BACKENDS, Server};

pub(crate) fn cases() -> Vec<Case> {
    [("20 B", 20), ("24 KB", 24_000), ("400 KB", 400_000)].map(case).into()
}

fn case((label, size): (&str, usize)) -> Case {
    let load = Load { protocol: Protocol::Resp, size, connections: 50 };
    let ours = BACKENDS.map(|(name, backend)| {
        load.on(name, Role::Ours, move |cx| {
            let args = ["--bind", "127.0.0.1", "--port", "0"];
            Server::example(cx.program("kv")?.args(args), backend, cx.cpu)
        })
    });
    let case = load
        .case(format!("kv/{}", label.replace(' ', "")), &format!("SET and GET of {label} by turns"))
        .headline(format!("kv, SET and GET of {label}"))
        .contenders(ours)
        .contenders([load.on("redis", Role::Peer, redis)]);
    load::at_most_the_best_peer(case)
}

/// Like `kv`, it keeps nothing on disk. One thread serves the clients, which is its default.
fn redis(cx: &Context) -> Result<Server> {
    Server::packaged(cx, "redis", &[], |port| {
        format!("bind 127.0.0.1\nport {port}\nsave \"\"\nappendonly no\n")
    })
}
