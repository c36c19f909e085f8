//! The project's own commands: `cargo xtask --help`.

mod api;
mod bench;
mod ci;
mod conformance;
mod cross;
mod debian;
mod install;
mod interop;
mod memcheck;
mod package;
mod stress;

use std::path::Path;

use clap::Parser;
use xshell::Shell;

/// The crates that are released.
const PUBLISHED: [&str; 9] = [
    "ae-core",
    "ae-epoll",
    "ae-uring",
    "ae-kqueue",
    "ae-select",
    "ae-auto",
    "ae-net",
    "ae-testkit",
    "ae-ffi",
];

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Compare the public API with the listings under api/.
    Api {
        /// Write the listings anew.
        #[arg(long)]
        bless: bool,
    },
    /// Measure each backend beside its peers.
    Bench(bench::Options),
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
    /// Relink Redis and wrk with libae, and compare them with the stock builds.
    Interop(interop::Options),
    /// Install libae, ae.h and a pkg-config file. DESTDIR is honoured.
    Install {
        /// Where lib/ and include/ go.
        #[arg(long, default_value = "/usr/local")]
        prefix: std::path::PathBuf,
    },
    /// Package the crates, and use them, a git URL and an installed libae from outside.
    Package,
    /// Run libae's C tests and the io_uring paths under valgrind and AddressSanitizer.
    Memcheck,
    /// Run each backend, bare and under ae-net, through faults.
    Stress(stress::Options),
}

fn main() -> anyhow::Result<()> {
    let sh = Shell::new()?;
    sh.change_dir(root());
    match Command::parse() {
        Command::Api { bless } => api::run(&sh, bless),
        Command::Bench(options) => bench::run(&sh, &options),
        Command::Ci => ci::run(&sh),
        Command::Conformance { backend } => conformance::run(&sh, backend.as_deref()),
        Command::Cross { targets } => cross::run(&sh, &targets),
        Command::Interop(options) => interop::run(&sh, &options),
        Command::Install { prefix } => install::run(&sh, &prefix),
        Command::Package => package::run(&sh),
        Command::Memcheck => memcheck::run(&sh),
        Command::Stress(options) => stress::run(&sh, &options),
    }
}

/// The top of the workspace.
fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is a folder of the workspace")
}
