//! A server's crash report. Its handler cancels the other threads, which are inside libae.

use std::os::unix::process::ExitStatusExt;
use std::path::Path;

use anyhow::ensure;
use xshell::Shell;

use super::build::Trees;
use super::running::Running;
use super::servers::Server;
use super::units::STOCK;

pub(super) fn run(
    sh: &Shell,
    server: Server,
    trees: &Trees,
    backends: &[&str],
) -> anyhow::Result<()> {
    for threads in ["1", "4"] {
        let stock = crash(sh, server, &trees.stock, STOCK, threads)?;
        for backend in backends {
            let ours = crash(sh, server, &trees.relinked, backend, threads)?;
            ensure!(
                ours == stock,
                "on {backend} it ends with signal {ours:?}, and stock with {stock:?}"
            );
            println!(
                "{backend}: {} finishes its crash report with io-threads {threads}",
                server.name()
            );
        }
    }
    Ok(())
}

/// Crashes a server, which must finish its report. Returns the signal that ended it.
fn crash(
    sh: &Shell,
    server: Server,
    tree: &Path,
    build: &str,
    threads: &str,
) -> anyhow::Result<Option<i32>> {
    let flags = ["--io-threads", threads, "--enable-debug-command", "yes"];
    let mut running = Running::start(sh, server, tree, build, &flags)?;
    let api = running.info(sh, "multiplexing_api")?;
    ensure!(build == STOCK || api == build, "it runs on {api}, not on {build}");
    // The client fails, because it gets no reply.
    _ = running.ask(sh, &["debug", "segfault"]);
    let status = running.wait()?;
    let report = String::from_utf8_lossy(&sh.read_binary_file(&running.log)?).into_owned();
    let is_whole = report.contains("Fast memory test PASSED") && report.contains("BUG REPORT END");
    ensure!(is_whole, "the report on {build} is cut short: see {}", running.log.display());
    Ok(status.signal())
}
