//! `cargo xtask interop`: real Redis and wrk, relinked with libae and compared with stock.

pub(crate) mod build;
mod http;
mod outcome;
mod programs;
mod replay;
mod sandbox;
mod suites;
mod units;

use std::num::NonZero;
use std::path::PathBuf;

use anyhow::{bail, ensure};
use xshell::Shell;

use crate::debian;

const BACKENDS: [&str; 3] = ["epoll", "uring", "select"];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only the units of Redis's tests that matter most to a loop, and fewer random scripts.
    #[arg(long)]
    quick: bool,
    /// Redis's cluster suite too.
    #[arg(long)]
    cluster: bool,
    /// Only this backend. May be repeated.
    #[arg(long, value_name = "NAME", value_parser = BACKENDS)]
    backend: Vec<String>,
    /// Only this unit of Redis's tests, such as unit/networking. May be repeated.
    #[arg(long, value_name = "NAME")]
    unit: Vec<String>,
    /// How many units run at once [default: two for each processor].
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// An unpacked tree of Redis 7.0 or of wrk, in place of Debian's. May be given for each.
    #[arg(long, value_name = "DIR")]
    source: Vec<PathBuf>,
}

impl Options {
    /// The trees of Redis and of wrk.
    fn sources(&self, sh: &Shell) -> anyhow::Result<(PathBuf, PathBuf)> {
        let (mut redis, mut wrk) = (None, None);
        for dir in &self.source {
            let slot = match ["src/server.c", "src/wrk.c"].map(|file| dir.join(file).exists()) {
                [true, _] => &mut redis,
                [_, true] => &mut wrk,
                _ => bail!("{} is the top of neither Redis's source nor wrk's", dir.display()),
            };
            *slot = Some(dir.canonicalize()?);
        }
        let redis = redis.map_or_else(|| debian::source(sh, "redis"), Ok)?;
        let version = sh.read_file(redis.join("src/version.h"))?;
        ensure!(
            version.contains("\"7.0."),
            "{} is not Redis 7.0: give a tree of it with --source DIR",
            redis.display()
        );
        Ok((redis, wrk.map_or_else(|| debian::source(sh, "wrk"), Ok)?))
    }
}

pub(crate) fn run(sh: &Shell, options: &Options) -> anyhow::Result<()> {
    ensure!(cfg!(target_os = "linux"), "interop runs on Linux only");
    let _lock = build::lock(sh)?;
    let (redis_source, wrk_source) = options.sources(sh)?;
    let libae = build::libae(sh)?;
    let redis = build::redis(sh, &redis_source, &libae)?;
    let wrk = build::wrk(sh, &wrk_source, &libae)?;
    let hiredis = programs::build_hiredis(sh, &redis.relinked, &libae)?;
    let units = units::list(sh, &redis.stock, options)?;

    let mut skipped = Vec::new();
    let mut backends = BACKENDS.to_vec();
    backends.retain(|name| options.backend.is_empty() || options.backend.iter().any(|b| b == name));
    // Many containers refuse io_uring.
    if backends.contains(&"uring")
        && let Err(refusal) = try_ring()
    {
        skipped.push(format!("uring: this system refuses to make a ring: {refusal}"));
        backends.retain(|name| *name != "uring");
    }
    ensure!(!backends.is_empty(), "no backend can run: {}", skipped.concat());

    let mut failed = Vec::new();
    let mut check = |what: &str, result: anyhow::Result<()>| {
        if let Err(error) = result {
            println!("FAILED {what}: {error:#}");
            failed.push(what.to_owned());
        }
    };
    for backend in &backends {
        let result = programs::redis(sh, &redis.relinked, &hiredis, backend);
        check(&format!("Redis's clients on {backend}"), result);
        check(&format!("wrk on {backend}"), programs::wrk(sh, &wrk.relinked, backend));
    }
    check("the replay", replay::run(sh, &redis_source, &libae, &backends, options.quick));
    match sandbox::Sandbox::new(sh) {
        Ok(sandbox) => {
            let processors = std::thread::available_parallelism()?.get();
            let jobs = options.jobs.map_or(2 * processors, NonZero::get);
            let runner = units::Runner { sandbox: &sandbox, redis: &redis };
            check("Redis's tests", suites::run(&runner, &units, &backends, jobs));
        }
        Err(reason) => skipped.push(format!("Redis's tests: no network namespace: {reason:#}")),
    }
    skipped.iter().for_each(|what| println!("SKIPPED {what}"));
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}

#[allow(unreachable_code)]
fn try_ring() -> std::io::Result<()> {
    #[cfg(all(
        target_os = "linux",
        any(
            target_arch = "x86_64",
            target_arch = "aarch64",
            target_arch = "riscv64",
            target_arch = "loongarch64",
            target_arch = "powerpc64"
        )
    ))]
    return io_uring::IoUring::new(2).map(drop);
    Err(std::io::ErrorKind::Unsupported.into())
}
