//! The project's own commands: `cargo xtask --help`.

mod api;
mod bench;
mod ci;
mod conformance;
mod cross;
mod debian;
mod install;
mod interop;
mod kernels;
mod memcheck;
mod package;

use std::path::{Path, PathBuf};

use anyhow::ensure;
use clap::Parser;
use xshell::{Cmd, Shell, cmd};

/// The crates that are released.
const PUBLISHED: [&str; 14] = [
    "ae-core",
    "ae-epoll",
    "ae-uring",
    "ae-kqueue",
    "ae-evport",
    "ae-select",
    "ae-auto",
    "ae-task",
    "ae-net",
    "ae-tls",
    "ae-stream",
    "ae-testkit",
    "ae-ffi-core",
    "ae-ffi",
];

/// What Rust's standard library, and so `libae.a`, needs from the system.
const SYSTEM_LIBS: &[&str] = if cfg!(target_os = "linux") {
    &["-lpthread", "-ldl", "-lm"]
} else if cfg!(any(target_os = "illumos", target_os = "solaris")) {
    &["-lsocket", "-lnsl", "-lresolv", "-lpthread", "-lm"]
} else {
    &["-lpthread", "-lm"]
};

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Compare the public API with the listings under api/.
    Api {
        /// Write additions into the listings. A break is refused.
        #[arg(long)]
        bless: bool,
    },
    /// Measure each backend beside its peers.
    Bench(PassedOn),
    /// Check format, clippy and docs, and run every test.
    Ci,
    /// Print a table of the conformance checks by backends.
    Conformance {
        /// Only this one: epoll, uring, select, kqueue, evport, auto, poll or libkqueue.
        backend: Option<String>,
    },
    /// Run clippy for macOS, the BSDs, illumos, musl and 32-bit Linux, tests included.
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
        prefix: PathBuf,
    },
    /// Run the conformance and connection tests on Linux 6.1 and 6.12, under QEMU.
    Kernels(kernels::Options),
    /// Package the crates, and use them, a git URL and an installed libae from outside.
    Package,
    /// Run libae's C tests and the io_uring paths under valgrind and AddressSanitizer.
    Memcheck,
    /// Run connections in random orders on the simulated network, and check their rules.
    Simulate(PassedOn),
    /// Run each backend, bare and under ae-net, through faults.
    Stress(PassedOn),
}

/// The arguments of a command that is a program of its own, which also answers `--help`.
#[derive(clap::Args)]
#[command(disable_help_flag = true)]
struct PassedOn {
    /// Run the command with --help to see them.
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<String>,
}

fn main() -> anyhow::Result<()> {
    forget_own_package();
    let sh = Shell::new()?;
    sh.change_dir(root());
    match Command::parse() {
        Command::Api { bless } => api::run(&sh, bless),
        Command::Bench(PassedOn { args }) => bench::run(&sh, &args),
        Command::Ci => ci::run(&sh),
        Command::Conformance { backend } => conformance::run(&sh, backend.as_deref()),
        Command::Cross { targets } => cross::run(&sh, &targets),
        Command::Interop(options) => interop::run(&sh, &options),
        Command::Install { prefix } => install::run(&sh, &prefix),
        Command::Kernels(options) => kernels::run(&sh, &options),
        Command::Package => package::run(&sh),
        Command::Memcheck => memcheck::run(&sh),
        Command::Simulate(PassedOn { args }) => {
            let simulate = cmd!(sh, "cargo run --quiet --profile simulate --package simulate --");
            hand_over(simulate.args(args), "the simulation")
        }
        Command::Stress(PassedOn { args }) => hand_over(stress(&sh)?.args(args), "the stress run"),
    }
}

/// Removes the variables in which `cargo run` describes xtask. ring's build script watches them, so
/// ring would be rebuilt at each change between a command of xtask's and a plain `cargo`.
fn forget_own_package() {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|n| n.starts_with("CARGO_PKG_") || n.starts_with("CARGO_MANIFEST_")) {
        // SAFETY: `main` calls this first, so there is no other thread.
        unsafe { std::env::remove_var(name) };
    }
}

/// A debug build, so that the loop's own assertions and the overflow checks take part. The worker
/// for the model of kqueue is an example of `ae-kqueue`, because the model is among its tests.
fn stress(sh: &Shell) -> anyhow::Result<Cmd<'_>> {
    cmd!(sh, "cargo build --workspace --bin stress --example stress_model --target-dir target")
        .run()?;
    let built = root().join("target/debug");
    Ok(cmd!(sh, "{built}/stress --model-worker {built}/examples/stress_model"))
}

/// Runs a program that explains its own failures.
fn hand_over(program: Cmd<'_>, name: &str) -> anyhow::Result<()> {
    let status = std::process::Command::from(program).status()?;
    ensure!(status.success(), "{name} failed ({status})");
    Ok(())
}

/// Says that a check could not run, in the form "CHECK: REASON" that `.ci/check-skips` reads.
fn report_skip(check_and_reason: impl std::fmt::Display) {
    println!("SKIPPED {check_and_reason}");
}

/// The top of the workspace.
fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is a folder of the workspace")
}

/// A crate that is missing from `PUBLISHED` would escape the checks of API and packages, and one
/// with no `rust-version` would escape clippy's check of the minimum Rust.
#[test]
fn no_crate_escapes_the_checks() {
    let sh = Shell::new().unwrap();
    sh.change_dir(root());
    // Cargo's own list of members, so that a crate in a new folder is found too.
    let tree = cmd!(sh, "cargo tree --workspace --depth=0 --prefix=none --offline").read().unwrap();
    let members = tree.lines().filter_map(|line| {
        Some((line.split_once(' ')?.0, Path::new(line.split_once(" (")?.1.strip_suffix(')')?)))
    });
    let mut published = Vec::new();
    for (name, folder) in members {
        let manifest = sh.read_file(folder.join("Cargo.toml")).unwrap();
        let is_published = !manifest.contains("\npublish = false");
        assert!(manifest.contains("\nrust-version.workspace = true"), "{name}");
        assert_eq!(
            is_published,
            name.starts_with("ae-"),
            "only {name}'s prefix makes it a default member"
        );
        published.extend(is_published.then_some(name));
    }
    let mut listed = PUBLISHED;
    listed.sort_unstable();
    published.sort_unstable();
    assert_eq!(published, listed);
}
