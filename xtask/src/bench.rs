//! `cargo xtask bench`: builds ae-bench and the programs that the chosen cases need, and runs it.

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::ensure;
use xshell::{Shell, cmd};

use crate::debian;
use crate::interop::build;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only the cases whose names begin with one of these, such as chain or flip/1000.
    #[arg(value_name = "WORKLOAD")]
    workloads: Vec<String>,
    /// Fail if a target is missed.
    #[arg(long)]
    check: bool,
    /// How many slices of each contender count [default: each case has its own number].
    #[arg(long, value_name = "N")]
    rounds: Option<NonZero<usize>>,
    /// Only these contenders, such as ae-epoll,libev.
    #[arg(long, value_name = "CONTENDERS")]
    only: Option<String>,
    /// Print the chosen cases, and run nothing.
    #[arg(long)]
    list: bool,
}

pub(crate) fn run(sh: &Shell, options: &Options) -> anyhow::Result<()> {
    ensure!(cfg!(target_os = "linux"), "the benchmarks run on Linux only");
    let target = crate::root().join("target");
    cmd!(sh, "cargo build --release --package ae-bench --target-dir {target}").run()?;
    let bench = target.join("release/ae-bench");

    let mut args = options.workloads.clone();
    args.extend(options.check.then(|| "--check".into()));
    args.extend(options.rounds.map(|rounds| format!("--rounds={rounds}")));
    args.extend(options.only.as_ref().map(|names| format!("--only={names}")));
    let cases = sh.cmd(&bench).arg("--list").args(&args).read()?;
    if options.list {
        println!("{cases}");
        return Ok(());
    }
    let is_chosen = |prefix| cases.lines().any(|case| case.starts_with(prefix));

    let redis = source(sh, "redis");
    args.extend(redis.as_ref().map(|top| format!("--redis-source={}", top.display())));
    let redis = redis.filter(|_| is_chosen("redis-"));
    let wrk = is_chosen("wrk").then(|| source(sh, "wrk")).flatten();
    let mut program = |name: &str, path: PathBuf| {
        args.push(format!("--program={name}={}", path.display()));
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
    let mut command = std::process::Command::new(bench);
    let status = command.arg("--out").arg(target.join("bench")).args(args).status()?;
    ensure!(status.success(), "ae-bench failed ({status})");
    Ok(())
}

/// Without a source, the contenders that are built from it are reported as skipped.
fn source(sh: &Shell, package: &str) -> Option<PathBuf> {
    debian::source(sh, package).inspect_err(|error| eprintln!("warning: {error:#}")).ok()
}
