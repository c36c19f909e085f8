//! The `files` example beside nginx. A message is one download of a file in the page cache.

use std::path::PathBuf;

use anyhow::Result;

use crate::case::{Case, Context, Role};
use crate::load::payload::payload;
use crate::load::{self, Load, Protocol};
use crate::server::{self, BACKENDS, Server};

const LOAD: Load = Load { protocol: Protocol::Http, size: 1 << 20, connections: 8 };

pub(crate) fn cases() -> Vec<Case> {
    let ours = BACKENDS.map(|(name, backend)| {
        LOAD.on(name, Role::Ours, move |cx| {
            let mut files = cx.program("files")?;
            Server::example(files.args(["127.0.0.1:0", "--root"]).arg(root(cx)?), backend, cx.cpu)
        })
    });
    let case = LOAD
        .case("files/1MiB", "a file of 1 MiB over HTTP with keep-alive")
        .headline("a file of 1 MiB over HTTP")
        .contenders(ours)
        .contenders([LOAD.on("nginx", Role::Peer, nginx)]);
    vec![load::at_most_the_best_peer(case)]
}

/// The folder that is served. All servers share one file, and so the same pages of the cache.
fn root(cx: &Context) -> Result<PathBuf> {
    let root = server::folder(cx, "www")?;
    std::fs::write(root.join("file"), payload(0, LOAD.size))?;
    Ok(root)
}

/// It is one process, which does a worker's job. Like `files`, it keeps no log of requests.
fn nginx(cx: &Context) -> Result<Server> {
    let root = root(cx)?;
    let root = root.display();
    // Debian's build would make these folders under /var.
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let temporary = temporary.map(|module| format!("{module}_temp_path temp;")).join(" ");
    Server::packaged(cx, "nginx", &["-p", ".", "-e", "stderr", "-c"], |port| {
        format!(
            r#"daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {{}}
http {{
    access_log off;
    sendfile on;
    tcp_nopush on;
    keepalive_requests 1000000;
    keepalive_timeout 10m;
    {temporary}
    server {{
        listen 127.0.0.1:{port};
        root "{root}";
    }}
}}
"#
        )
    })
}
