//! `cargo xtask ci`: everything that needs only Rust and a C compiler.

use std::io::{self, BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::ensure;
use xshell::{Shell, cmd};

/// The arguments of `cargo test`, which divide the test programs by their first letter. `.ci/run` also
/// runs the tests of the tools' programs, those of connections on two more settings of io_uring, and
/// those that step through a turn of libae.
const GROUPS: [&str; 6] = [
    "--test [a-e]* -- --skip at_each_instruction",
    "--test [f-m]*",
    "--test n* -- --skip ::uring_readiness --skip ::uring_starved",
    "--test [o-s]*",
    "--test [!a-s]* --lib",
    "--doc",
];

pub(crate) fn run(sh: &Shell) -> anyhow::Result<()> {
    // A whole build is faster without these. `.ci/run` sets them too, so that its steps share the build.
    sh.set_var("CARGO_INCREMENTAL", "0");
    sh.set_var("CARGO_PROFILE_DEV_DEBUG", "false");
    cmd!(sh, "cargo fmt --all --check").run()?;
    cmd!(sh, "cargo clippy --workspace --all-targets --locked -- -D warnings").run()?;
    cmd!(sh, "cargo doc --workspace --no-deps --lib").env("RUSTDOCFLAGS", "-D warnings").run()?;

    // Build everything first, because a test that runs an example would wait for it meanwhile.
    cmd!(sh, "cargo build --workspace --test * --examples --bin stress").run()?;
    cmd!(sh, "cargo test --workspace --no-run --lib").run()?;

    // Most tests wait for time to pass, so the groups run at once, each with several threads.
    let threads = std::env::var("RUST_TEST_THREADS").unwrap_or("6".into());
    let groups = GROUPS.map(|group| {
        let tests = cmd!(sh, "cargo test --workspace --no-fail-fast").args(group.split(' '));
        // Many tests panic on purpose, and a backtrace takes them a good part of a second.
        let tests = tests.env("RUST_TEST_THREADS", &threads).env("RUST_BACKTRACE", "0");
        let tests = Command::from(tests);
        thread::spawn(|| run_noting_skips(tests))
    });
    let (mut passed, mut skipped) = (true, Vec::new());
    for group in groups {
        let (has_passed, skips) = group.join().expect("nothing there panics")?;
        passed &= has_passed;
        skipped.extend(skips);
    }
    let (stressed, skips) = run_noting_skips(crate::stress(sh)?.arg("--seconds=3").into())?;
    skipped.extend(skips);

    // The test runner counts a check that could not run as passed.
    println!("\nChecks that could not run here: {}", skipped.len());
    skipped.sort();
    skipped.iter().for_each(|line| println!("{line}"));
    ensure!(passed, "some tests failed: see above");
    ensure!(stressed, "the stress run failed: see above");
    Ok(())
}

/// Runs checks, passes their stderr on, and returns whether none failed, and the `SKIPPED` lines.
fn run_noting_skips(mut checks: Command) -> io::Result<(bool, Vec<String>)> {
    let mut child = checks.stderr(Stdio::piped()).spawn()?;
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
    let skipped = std::iter::from_fn(|| lines.recv_timeout(Duration::from_secs(5)).ok());
    Ok((status.success(), skipped.collect()))
}
