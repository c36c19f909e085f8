//! `cargo xtask interop`: real Redis, Valkey and wrk on libae, compared with their stock builds.

pub(crate) mod build;
mod crash;
mod http;
mod outcome;
mod programs;
mod replay;
mod running;
mod sandbox;
pub(crate) mod servers;
mod suites;
mod units;

use std::num::NonZero;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use xshell::Shell;

use self::servers::Server;
use crate::debian;

const BACKENDS: [&str; 3] = ["epoll", "uring", "select"];

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only Redis 7.0, the units of its tests that matter most to a loop, and fewer random scripts.
    #[arg(long)]
    quick: bool,
    /// Only this server. May be repeated.
    #[arg(long, value_name = "NAME")]
    server: Vec<Server>,
    /// Redis 7.0's cluster suite too.
    #[arg(long)]
    cluster: bool,
    /// Only this backend. May be repeated.
    #[arg(long, value_name = "NAME", value_parser = BACKENDS)]
    backend: Vec<String>,
    /// Only this unit of a server's tests, such as unit/networking. May be repeated.
    #[arg(long, value_name = "NAME")]
    unit: Vec<String>,
    /// How many units run at once [default: two for each processor].
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
    /// An unpacked tree of a server or of wrk, in place of Debian's. May be given for each.
    #[arg(long, value_name = "DIR")]
    source: Vec<PathBuf>,
}

impl Options {
    fn servers(&self) -> &[Server] {
        match &self.server[..] {
            [] if self.quick => &[Server::Redis7],
            [] => &Server::ALL,
            chosen => chosen,
        }
    }

    fn given_source(&self, is_wanted: impl Fn(&Path) -> bool) -> Option<anyhow::Result<PathBuf>> {
        self.source.iter().find(|dir| is_wanted(dir)).map(|dir| Ok(dir.canonicalize()?))
    }
}

fn is_wrk(tree: &Path) -> bool {
    tree.join("src/wrk.c").exists()
}

pub(crate) fn run(sh: &Shell, options: &Options) -> anyhow::Result<()> {
    ensure!(cfg!(target_os = "linux"), "interop runs on Linux only");
    for dir in &options.source {
        let is_known = is_wrk(dir) || Server::ALL.iter().any(|server| server.is_in(sh, dir));
        ensure!(
            is_known,
            "{} is not the top of Redis 7.0, Redis 8, Valkey 9 or wrk",
            dir.display()
        );
    }
    let _lock = build::lock(sh)?;
    let libae = build::libae(sh)?;

    let mut skipped = Vec::new();
    let mut backends = BACKENDS.to_vec();
    backends.retain(|name| options.backend.is_empty() || options.backend.iter().any(|b| b == name));
    // Many containers refuse io_uring.
    if backends.contains(&"uring")
        && let Err(refusal) = ae_auto::Auto::named("uring")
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
    let sandbox = sandbox::Sandbox::new(sh);
    let processors = std::thread::available_parallelism()?.get();
    let jobs = options.jobs.map_or(2 * processors, NonZero::get);
    for &server in options.servers() {
        let name = server.name();
        let given = options.given_source(|dir| server.is_in(sh, dir));
        let source = given.unwrap_or_else(|| server.source(sh))?;
        let trees = server.build(sh, &source, &libae)?;
        let units = units::list(sh, server, &trees.stock, options)?;
        let mut backends = backends.clone();
        if server == Server::Redis7 {
            let wrk = options.given_source(is_wrk).unwrap_or_else(|| debian::source(sh, "wrk"))?;
            let wrk = build::wrk(sh, &wrk, &libae)?;
            let hiredis = programs::build_hiredis(sh, &trees.relinked, &libae)?;
            for backend in &backends {
                let result = programs::redis(sh, &trees.relinked, &hiredis, backend);
                check(&format!("Redis's clients on {backend}"), result);
                check(&format!("wrk on {backend}"), programs::wrk(sh, &wrk.relinked, backend));
            }
            check("the replay", replay::run(sh, &source, &libae, &backends, options.quick));
        } else {
            // These suites are long, so select runs them only on request.
            backends.retain(|name| *name != "select" || !options.backend.is_empty());
            check(&format!("{name}'s crash report"), crash::run(sh, server, &trees, &backends));
        }
        match &sandbox {
            Ok(sandbox) => {
                let preload = (server == Server::Valkey9).then(|| build::nap_library(sh));
                let preload = preload.transpose()?;
                let runner = units::Runner { sandbox, server, trees: &trees, preload };
                check(&format!("{name}'s tests"), suites::run(&runner, &units, &backends, jobs));
            }
            Err(reason) => {
                skipped.push(format!("{name}'s tests: no network namespace: {reason:#}"))
            }
        }
    }
    skipped.iter().for_each(crate::report_skip);
    ensure!(failed.is_empty(), "failed: {}", failed.join(", "));
    Ok(())
}
