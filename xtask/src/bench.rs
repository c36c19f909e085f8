//! `cargo xtask bench`: builds `tools/bench` and the programs that the chosen cases need, and runs it.

use std::path::PathBuf;

use anyhow::ensure;
use xshell::{Shell, cmd};

use crate::interop::build;
use crate::interop::servers::Server;
use crate::{debian, hand_over};

/// The examples of ae-net that are measured, each after the prefix of the cases that need it.
const EXAMPLES: [(&str, &str); 4] =
    [("kv/", "kv"), ("proxy/relay", "proxy"), ("files/", "files"), ("wrk", "hello")];

/// Debian's servers: the prefix of the cases that need one, its name, its path and its packages.
const SERVERS: [(&str, &str, &str, &[&str]); 3] = [
    ("kv/", "redis", "usr/bin/redis-server", &["redis-server", "redis-tools"]),
    ("proxy/", "haproxy", "usr/sbin/haproxy", &["haproxy"]),
    ("files/", "nginx", "usr/sbin/nginx", &["nginx"]),
];

pub(crate) fn run(sh: &Shell, args: &[String]) -> anyhow::Result<()> {
    ensure!(cfg!(target_os = "linux"), "the benchmarks run on Linux only");
    let target = crate::root().join("target");
    cmd!(sh, "cargo build --release --package bench --target-dir {target}").run()?;
    let bench = target.join("release/bench");

    if args.iter().any(|arg| ["--list", "--help", "-h"].contains(&arg.as_str())) {
        return hand_over(cmd!(sh, "{bench} {args...}"), "the benchmarks");
    }
    let cases = cmd!(sh, "{bench} --list {args...}").read()?;
    let is_chosen =
        |prefix| cases.lines().any(|case| case.trim_start_matches("latency/").starts_with(prefix));

    let redis = or_warn(debian::source(sh, "redis"));
    let mut built = Vec::new();
    built.extend(redis.as_ref().map(|top| format!("--redis-source={}", top.display())));
    let redis = redis.filter(|_| is_chosen("redis-"));
    let wrk = is_chosen("wrk").then(|| or_warn(debian::source(sh, "wrk"))).flatten();
    let mut program = |name: &str, path: PathBuf| {
        built.push(format!("--program={name}={}", path.display()));
    };
    for (_, name) in EXAMPLES.into_iter().filter(|(prefix, _)| is_chosen(prefix)) {
        cmd!(sh, "cargo build --release -p ae-net --example {name} --target-dir {target}").run()?;
        program(name, target.join("release/examples").join(name));
    }
    for (_, name, path, packages) in SERVERS.into_iter().filter(|(prefix, ..)| is_chosen(prefix)) {
        if let Some(launcher) = or_warn(debian::program(sh, path, packages)) {
            program(name, launcher);
        }
    }
    // Held to the end, so that nothing is relinked while it is measured.
    let mut newer = vec![Server::Redis8, Server::Valkey9];
    newer.retain(|server| is_chosen(server.name()));
    let needs_libae = redis.is_some() || wrk.is_some() || !newer.is_empty() || is_chosen("libae/");
    let lock = needs_libae.then(|| build::lock(sh)).transpose()?;
    if lock.is_some() {
        let libae = build::libae(sh)?;
        program("libae.a", libae.clone());
        for server in newer {
            let Some(source) = or_warn(server.source(sh)) else { continue };
            let Some(trees) = or_warn(server.build(sh, &source, &libae)) else { continue };
            for role in ["server", "benchmark"] {
                let name = format!("{}-{role}", server.name());
                program(&format!("stock/{name}"), server.program(&trees.stock, role));
                program(&format!("relinked/{name}"), server.program(&trees.relinked, role));
            }
        }
        if let Some(trees) = redis.and_then(|source| or_warn(build::redis(sh, &source, &libae))) {
            for name in ["redis-server", "redis-benchmark"] {
                program(&format!("stock/{name}"), trees.stock.join("src").join(name));
                program(&format!("relinked/{name}"), trees.relinked.join("src").join(name));
            }
        }
        if let Some(trees) = wrk.and_then(|source| or_warn(build::wrk(sh, &source, &libae))) {
            program("stock/wrk", trees.stock.join("wrk"));
            program("relinked/wrk", trees.relinked.join("wrk"));
        }
    }
    hand_over(cmd!(sh, "{bench} {built...} {args...}"), "the benchmarks")
}

/// Without a package, the contenders that come from it are reported as skipped.
fn or_warn<T>(fetched: anyhow::Result<T>) -> Option<T> {
    fetched.inspect_err(|error| eprintln!("warning: {error:#}")).ok()
}
