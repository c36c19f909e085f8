//! `cargo xtask cross`: type-checking for other systems.

use anyhow::ensure;
use xshell::{Shell, cmd};

/// Each target, and what is checked for it.
const TARGETS: [(&str, &str); 7] = [
    ("aarch64-apple-darwin", "--workspace"),
    ("x86_64-unknown-freebsd", "--workspace"),
    ("x86_64-unknown-illumos", "--workspace"),
    ("i686-unknown-linux-gnu", "--workspace"),
    ("x86_64-unknown-linux-musl", "--workspace"),
    ("x86_64-unknown-netbsd", "--package=ae-kqueue"),
    ("x86_64-unknown-openbsd", "--package=ae-kqueue"),
];

pub(crate) fn run(sh: &Shell, only: &[String]) -> anyhow::Result<()> {
    let known = TARGETS.map(|(target, _)| target);
    for target in only {
        ensure!(known.contains(&&**target), "unknown target {target}: use {}", known.join(", "));
    }
    let installed = cmd!(sh, "rustup target list --installed").quiet().read().unwrap_or_default();
    for (target, scope) in TARGETS {
        if !only.is_empty() && !only.iter().any(|wanted| wanted == target) {
            continue;
        }
        let check = if installed.lines().any(|line| line == target) {
            cmd!(sh, "cargo check")
        } else {
            ensure!(
                sh.path_exists("/usr/lib/rustlib/src/rust/library")
                    && sh.path_exists("/usr/bin/cargo"),
                "cannot check {target}: run `rustup target add {target}`, or on Debian \
                 `apt-get install rustc-web cargo-web rust-web-src`"
            );
            // Debian's toolchain comes with the source of the standard library, so it can build it.
            cmd!(sh, "/usr/bin/cargo check -Zbuild-std")
                .env("RUSTC", "/usr/bin/rustc")
                .env("RUSTC_BOOTSTRAP", "1")
                .env_remove("LD_LIBRARY_PATH")
        };
        // The tests' crypto provider has C sources, whose objects a type check never links.
        let check = ["CC", "AR"]
            .iter()
            .fold(check, |check, tool| check.env(format!("{tool}_{target}"), "true"));
        check
            .args([scope, "--all-targets", "--target", target, "--target-dir=target/cross"])
            .run()?;
    }
    Ok(())
}
