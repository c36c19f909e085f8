//! `cargo xtask bench`: builds ae-bench and the programs that the chosen cases need, and runs it.

use std::path::PathBuf;

use anyhow::ensure;
use xshell::{Shell, cmd};

use crate::interop::build;
use crate::{debian, hand_over};

pub(crate) fn run(sh: &Shell, args: &[String]) -> anyhow::Result<()> {
    ensure!(cfg!(target_os = "linux"), "the benchmarks run on Linux only");
    let target = crate::root().join("target");
    cmd!(sh, "cargo build --release --package ae-bench --target-dir {target}").run()?;
    let bench = target.join("release/ae-bench");

    if args.iter().any(|arg| ["--list", "--help", "-h"].contains(&arg.as_str())) {
        return hand_over(cmd!(sh, "{bench} {args...}"), "ae-bench");
    }
    let cases = cmd!(sh, "{bench} --list {args...}").read()?;
    let is_chosen = |prefix| cases.lines().any(|case| case.starts_with(prefix));

    let redis = source(sh, "redis");
    let mut built = Vec::new();
    built.extend(redis.as_ref().map(|top| format!("--redis-source={}", top.display())));
    let redis = redis.filter(|_| is_chosen("redis-"));
    let wrk = is_chosen("wrk").then(|| source(sh, "wrk")).flatten();
    let mut program = |name: &str, path: PathBuf| {
        built.push(format!("--program={name}={}", path.display()));
    };
    // Held to the end, so that nothing is relinked while it is measured.
    let lock = (redis.is_some() || wrk.is_some()).then(|| build::lock(sh)).transpose()?;
    if lock.is_some() {
        let libae = build::libae(sh)?;
        if let Some(source) = redis {
            let trees = build::redis(sh, &source, &libae)?;
            for name in ["redis-server", "redis-benchmark"] {
                program(&format!("stock/{name}"), trees.stock.join("src").join(name));
                program(&format!("relinked/{name}"), trees.relinked.join("src").join(name));
            }
        }
        if let Some(source) = wrk {
            let trees = build::wrk(sh, &source, &libae)?;
            program("stock/wrk", trees.stock.join("wrk"));
            program("relinked/wrk", trees.relinked.join("wrk"));
            cmd!(sh, "cargo build --release -p ae-net --example hello --target-dir {target}")
                .run()?;
            program("hello", target.join("release/examples/hello"));
        }
    }
    hand_over(cmd!(sh, "{bench} {built...} {args...}"), "ae-bench")
}

/// Without a source, the contenders that are built from it are reported as skipped.
fn source(sh: &Shell, package: &str) -> Option<PathBuf> {
    debian::source(sh, package).inspect_err(|error| eprintln!("warning: {error:#}")).ok()
}
