//! The project's own commands: `cargo xtask --help`.

mod ci;
mod conformance;
mod cross;

use std::path::Path;

use clap::Parser;
use xshell::Shell;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Check format, clippy and docs, and run every test.
    Ci,
    /// Print a table of the conformance checks by backends.
    Conformance {
        /// Only this one: epoll, uring, select, kqueue, auto, poll or libkqueue.
        backend: Option<String>,
    },
    /// Type-check for macOS, FreeBSD, NetBSD and OpenBSD, tests included.
    Cross {
        /// Only these target triples.
        targets: Vec<String>,
    },
}

fn main() -> anyhow::Result<()> {
    let sh = Shell::new()?;
    sh.change_dir(root());
    match Command::parse() {
        Command::Ci => ci::run(&sh),
        Command::Conformance { backend } => conformance::run(&sh, backend.as_deref()),
        Command::Cross { targets } => cross::run(&sh, &targets),
    }
}

/// The top of the workspace.
fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is a folder of the workspace")
}
