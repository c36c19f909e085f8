//! The relinked programs at work, on loopback: redis-benchmark, hiredis's adapter and wrk.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, ensure};
use xshell::{Shell, cmd};

use super::build::{output, work_dir};
use super::http;
use super::running::Running;
use super::servers::Server;
use crate::SYSTEM_LIBS;

const REQUESTS: &str = "20000";
const CONNECTIONS: u64 = 16;

/// Builds the program that drives hiredis's adapter, against Redis's own `ae.h`.
pub(super) fn build_hiredis(sh: &Shell, redis: &Path, libae: &Path) -> anyhow::Result<PathBuf> {
    let program = work_dir().join("hiredis");
    let source = crate::root().join("xtask/interop/hiredis.c");
    output(cmd!(
        sh,
        "cc -O1 -Wall -I{redis}/src -I{redis}/deps/hiredis -o {program} {source}
            {redis}/deps/hiredis/libhiredis.a {libae} {SYSTEM_LIBS...}"
    ))?;
    Ok(program)
}

/// Runs a Redis server and its clients, all on `backend`.
pub(super) fn redis(sh: &Shell, tree: &Path, hiredis: &Path, backend: &str) -> anyhow::Result<()> {
    let _backend = sh.push_env("AE_BACKEND", backend);
    let server = Running::start(sh, Server::Redis7, tree, backend, &[])?;
    let port = &server.port;
    let api = server.info(sh, "multiplexing_api")?;
    ensure!(is_named(backend, &api), "Redis runs on {api}, not on {backend}");
    println!("{backend}: INFO says multiplexing_api:{api}");

    for extra in [&[][..], &["--threads", "3"], &["-P", "16"], &["-k", "0", "-c", "4"]] {
        let requests = if extra.contains(&"-k") { "1000" } else { REQUESTS };
        server.ask(sh, &["del", "count"])?;
        output(cmd!(
            sh,
            "timeout 120 {tree}/src/redis-benchmark -h 127.0.0.1 -p {port} -q -n {requests}
                {extra...} incr count"
        ))?;
        let count: u64 = server.ask(sh, &["get", "count"])?.parse()?;
        // It may send a last pipeline from each of its 50 clients before it sees that it is done.
        let least: u64 = requests.parse()?;
        ensure!((least..=least + 50 * 16).contains(&count), "{count} of {least} requests arrived");
        println!("{backend}: redis-benchmark {extra:?}: the server counted {count} of {least}");
    }

    let said = output(cmd!(sh, "timeout 120 {hiredis} {port}"))?;
    let api = said.split(':').next().unwrap_or_default();
    ensure!(is_named(backend, api), "hiredis runs on {api}, not on {backend}");
    println!("{backend}: hiredis on {}", said.trim());
    Ok(())
}

/// Runs wrk on `backend`: flat out, and with a timer before each request.
pub(super) fn wrk(sh: &Shell, tree: &Path, backend: &str) -> anyhow::Result<()> {
    let _backend = sh.push_env("AE_BACKEND", backend);
    let version = cmd!(sh, "{tree}/wrk --version").ignore_status().read()?;
    let api = version.split(['[', ']']).nth(1).unwrap_or_default();
    ensure!(is_named(backend, api), "wrk runs on {api}, not on {backend}");

    let script = work_dir().join("delay.lua");
    sh.write_file(&script, "function delay() return 20 end\n")?;
    for script in [None, Some(format!("--script={}", script.display()))] {
        let delayed = script.is_some();
        let connections = CONNECTIONS.to_string();
        let start = Instant::now();
        let (report, served) = http::serve(|port| {
            let url = format!("http://127.0.0.1:{port}/");
            output(cmd!(
                sh,
                "timeout 120 {tree}/wrk -t2 -c{connections} -d2s --timeout 60s {script...} {url}"
            ))
        })?;
        let report = report?;
        let counted = report.lines().find_map(|line| line.split_once(" requests in "));
        let counted: u64 = counted.context("wrk printed no count")?.0.trim().parse()?;
        ensure!(!report.contains("Socket errors") && !report.contains("Non-2xx"), "{report}");
        // Each connection may have one reply on its way when wrk stops.
        ensure!(
            counted > CONNECTIONS && (counted..=counted + CONNECTIONS).contains(&served),
            "the server answered {served} requests, and wrk says:\n{report}"
        );
        let most = CONNECTIONS * (start.elapsed().as_millis() as u64 / 20 + 1);
        ensure!(!delayed || counted <= most, "wrk's timers fired early:\n{report}");
        let how = if delayed { "with delays" } else { "flat out" };
        println!("{backend}: wrk {how}: it counted {counted} replies of {served}");
    }
    Ok(())
}

/// Whether `aeGetApiName` gave the name of this `AE_BACKEND`.
fn is_named(backend: &str, api: &str) -> bool {
    api.strip_prefix("io_").unwrap_or(api) == backend
}
