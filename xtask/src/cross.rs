//! `cargo xtask cross`: clippy for other systems, on the tests too.

use anyhow::ensure;
use xshell::{Cmd, Shell, cmd};

/// Each target, and what is checked for it.
const TARGETS: [(&str, &str); 7] = [
    ("aarch64-apple-darwin", "--workspace"),
    ("x86_64-unknown-freebsd", "--workspace"),
    ("x86_64-unknown-illumos", "--workspace"),
    ("i686-unknown-linux-gnu", "--workspace"),
    ("x86_64-unknown-linux-musl", "--workspace"),
    ("x86_64-unknown-netbsd", "--package=ae-*"),
    ("x86_64-unknown-openbsd", "--package=ae-*"),
];

pub(crate) fn run(sh: &Shell, only: &[String]) -> anyhow::Result<()> {
    let known = TARGETS.map(|(target, _)| target);
    for target in only {
        ensure!(known.contains(&&**target), "unknown target {target}: use {}", known.join(", "));
    }
    let installed = cmd!(sh, "rustup target list --installed").quiet().read().unwrap_or_default();
    let is_installed = |target: &str| installed.lines().any(|line| line == target);
    let mut chosen = TARGETS.to_vec();
    chosen.retain(|(target, _)| only.is_empty() || only.iter().any(|wanted| wanted == target));
    // Targets that can share a run of Cargo do, which keeps every processor busy.
    for group in chosen.chunk_by(|a, b| a.1 == b.1 && is_installed(a.0) == is_installed(b.0)) {
        let (first, scope) = group[0];
        let mut check = match is_installed(first) {
            true => cmd!(sh, "cargo clippy"),
            false => check_with_debians_rust(sh, first)?,
        };
        for (target, _) in group {
            // The tests' crypto provider has C sources, whose objects a type check never links.
            let no_tools = ["CC", "AR"].map(|tool| (format!("{tool}_{target}"), "true"));
            check = check.args(["--target", target]).envs(no_tools);
        }
        check
            .args([scope, "--all-targets", "--keep-going", "--target-dir=target/cross"])
            .args(["--", "-D", "warnings"])
            .run()?;
    }
    Ok(())
}

/// Debian's toolchain comes with the source of the standard library, so it can build that too.
fn check_with_debians_rust<'a>(sh: &'a Shell, target: &str) -> anyhow::Result<Cmd<'a>> {
    ensure!(
        sh.path_exists("/usr/lib/rustlib/src/rust/library")
            && sh.path_exists("/usr/bin/cargo-clippy"),
        "cannot check {target}: run `rustup target add {target}`, or on Debian \
         `apt-get install rustc-web cargo-web rust-web-src rust-web-clippy`"
    );
    Ok(cmd!(sh, "/usr/bin/cargo-clippy clippy -Zbuild-std")
        .env("CARGO", "/usr/bin/cargo")
        .env("RUSTC", "/usr/bin/rustc")
        .env("RUSTC_BOOTSTRAP", "1")
        .env_remove("LD_LIBRARY_PATH"))
}
