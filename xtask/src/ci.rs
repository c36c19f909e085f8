//! `cargo xtask ci`: everything that needs only Rust and a C compiler.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::ensure;
use xshell::{Cmd, Shell, cmd};

pub(crate) fn run(sh: &Shell) -> anyhow::Result<()> {
    cmd!(sh, "cargo fmt --all --check").run()?;
    cmd!(sh, "cargo clippy --workspace --all-targets --locked -- -D warnings").run()?;
    cmd!(sh, "cargo doc --workspace --no-deps --lib").env("RUSTDOCFLAGS", "-D warnings").run()?;

    // `--all-targets` brings in the unit tests of every example, and leaves out the doctests.
    let (mut passed, mut skipped) = (true, Vec::new());
    for targets in ["--all-targets", "--doc"] {
        let tests = cmd!(sh, "cargo test --workspace --no-fail-fast {targets}");
        passed &= run_noting_skips(tests, &mut skipped)?;
    }
    let stressed = run_noting_skips(crate::stress(sh)?.arg("--seconds=3"), &mut skipped)?;

    // The test runner counts a check that could not run as passed.
    println!("\nChecks that could not run here: {}", skipped.len());
    skipped.sort();
    skipped.iter().for_each(|line| println!("{line}"));
    ensure!(passed, "some tests failed: see above");
    ensure!(stressed, "the stress run failed: see above");
    Ok(())
}

/// Runs checks, passes their stderr on and collects its `SKIPPED` lines. True if none failed.
fn run_noting_skips(checks: Cmd<'_>, skipped: &mut Vec<String>) -> io::Result<bool> {
    eprintln!("$ {checks}");
    let mut child = Command::from(checks).stderr(Stdio::piped()).spawn()?;
    let stderr = BufReader::new(child.stderr.take().expect("it was piped"));
    let (found, lines) = mpsc::channel();
    thread::spawn(move || {
        for mut line in stderr.split(b'\n').map_while(Result::ok) {
            let text = String::from_utf8_lossy(&line);
            // Another test may have left a line unfinished.
            if let Some(start) = text.find("SKIPPED ") {
                _ = found.send(text[start..].to_owned());
            }
            line.push(b'\n');
            _ = io::stderr().write_all(&line);
        }
    });
    let status = child.wait()?;
    // A process that a failed test left behind may hold the pipe open for ever.
    while let Ok(line) = lines.recv_timeout(Duration::from_secs(5)) {
        skipped.push(line);
    }
    Ok(status.success())
}
