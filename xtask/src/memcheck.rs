//! `cargo xtask memcheck`: the unsafe paths, under whichever checker can follow them.
//!
//! Valgrind does not see what the kernel does through a ring, so io_uring gets AddressSanitizer.
//! That checks this side of the shared buffers, and not the kernel's.

use anyhow::{Context, Result, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::SYSTEM_LIBS;

const VALGRIND: &str = "valgrind -q --error-exitcode=1 --leak-check=full \
                        --show-leak-kinds=definite --errors-for-leak-kinds=definite";
/// Valgrind swaps the signal mask of `pselect` for a copy in its own heap, and objects to that copy
/// if a signal restarts the call. ae passes no mask.
const SUPPRESSION: &str = "{\nown-mask\nMemcheck:Param\npselect6(sig)\nfun:pselect*\n}\n";
/// A cancelled thread leaks its loop on purpose, and the other three files need `ae.c`.
const NOT_FOR_ASAN: [&str; 5] =
    ["cancel.c", "cancel_steps.c", "flavours.c", "valkey.c", "valkey_qos.c"];
/// Valgrind cannot follow io_uring, a cancelled thread leaks on purpose, and the others only repeat
/// cases with another header.
const NOT_FOR_VALGRIND: [&str; 4] = ["uring::", "cancel::", "with_ae_c::", "ae_c::redis"];
const TARGET_DIR: &str = "target/asan";
/// The exit code of the C cases when the system refuses the backend.
const REFUSED: i32 = 77;

/// Why a check could not run, if it could not.
type Skipped = Option<String>;
type Check = fn(&Shell) -> Result<Skipped>;

const CHECKS: [(&str, Check); 4] = [
    ("timers, posts, tasks and the pool under AddressSanitizer", units_under_asan),
    ("libae under valgrind", libae_under_valgrind),
    ("ae-net on uring under AddressSanitizer", net_under_asan),
    ("libae on uring under AddressSanitizer", libae_under_asan),
];

pub(crate) fn run(sh: &Shell) -> Result<()> {
    let outcomes = CHECKS.map(|(name, check)| (name, check(sh)));
    for (name, outcome) in &outcomes {
        match outcome {
            Ok(None) => eprintln!("passed {name}"),
            Ok(Some(reason)) => crate::report_skip(format!("{name}: {reason}")),
            Err(error) => eprintln!("FAILED {name}: {error:#}"),
        }
    }
    ensure!(outcomes.iter().all(|(_, outcome)| outcome.is_ok()), "a memory check failed");
    Ok(())
}

fn libae_under_valgrind(sh: &Shell) -> Result<Skipped> {
    if cmd!(sh, "valgrind --version").quiet().read().is_err() {
        return Ok(Some("valgrind is not installed".into()));
    }
    sh.write_file("target/valgrind.supp", SUPPRESSION)?;
    // The tests run in their crate's folder.
    let wrapper = format!("{VALGRIND} --suppressions=../target/valgrind.supp");
    let test = cmd!(sh, "cargo test -q -p ae-ffi --test c --");
    let test = test.args(NOT_FOR_VALGRIND.map(|name| format!("--skip={name}")));
    run_tests(test.env("AE_TEST_WRAPPER", wrapper))
}

/// This is the `unsafe` code that makes no system call. Miri is not in the stable toolchain.
fn units_under_asan(sh: &Shell) -> Result<Skipped> {
    if let Some(reason) = lacks_asan(sh)? {
        return Ok(Some(reason));
    }
    let test = cmd!(sh, "cargo test -q -p ae-core -p ae-task -p ae-net --lib --test tasks");
    // These tests limit the address space or the system calls, which the sanitizer needs for itself.
    run_tests(sanitized(sh, test)?.args(["--", "--skip=a_refused_thread", "--skip=no_system_call"]))
}

fn net_under_asan(sh: &Shell) -> Result<Skipped> {
    if let Some(reason) = lacks_asan(sh)? {
        return Ok(Some(reason));
    }
    let test = cmd!(sh, "cargo test -q -p ae-net --test net");
    // The sanitizer's allocator holds freed memory back, so that it can see a later use.
    run_tests(sanitized(sh, test)?.args(["--", "::uring", "--skip=freed_memory_returns"]))
}

/// The test runner succeeds when a filter matches nothing, and when a test skips itself.
fn run_tests(tests: Cmd<'_>) -> Result<Skipped> {
    eprintln!("$ {tests}");
    let output = tests.ignore_status().output()?;
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    eprint!("{err}{out}");
    ensure!(output.status.success(), "the tests ended with {}", output.status);
    ensure!(out.contains(" passed;") && !out.contains(" 0 passed;"), "no test ran");
    Ok(err.lines().find_map(|line| Some(line.split_once("SKIPPED ")?.1.to_owned())))
}

/// The C cases are sanitized too, and their compiler brings the runtime.
fn libae_under_asan(sh: &Shell) -> Result<Skipped> {
    if let Some(reason) = lacks_asan(sh)? {
        return Ok(Some(reason));
    }
    let built = crate::root().join(TARGET_DIR).join(host(sh)?).join("debug");
    let program = sh.create_dir(&built)?.join("cases");
    let probe = cmd!(sh, "cc -fsanitize=address -x c - -o {program}").stdin("int main(void) {}");
    if probe.quiet().run().is_err() {
        return Ok(Some("cc cannot link with -fsanitize=address".into()));
    }
    sanitized(sh, cmd!(sh, "cargo rustc -p ae-ffi --lib --crate-type staticlib"))?.run()?;
    let mut sources = sh.read_dir("ae-ffi/tests/c")?;
    sources.retain(|path| {
        path.extension().is_some_and(|extension| extension == "c")
            && !NOT_FOR_ASAN.iter().any(|name| path.ends_with(name))
            && sh.read_file(path).is_ok_and(|text| text.contains("#include \"check.h\""))
    });
    cmd!(sh, "cc -g -fsanitize=address -I ae-ffi/include {sources...} {built}/libae.a")
        .args(SYSTEM_LIBS)
        .arg("-o")
        .arg(&program)
        .run()?;

    let cases = cmd!(sh, "{program}").read()?;
    ensure!(!cases.is_empty(), "the program lists no case");
    for case in cases.lines() {
        let run = cmd!(sh, "timeout 60 {program} {case}").env("AE_BACKEND", "uring");
        let output = run.ignore_status().output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        if output.status.code() == Some(REFUSED) {
            return Ok(Some(errors.trim().to_owned()));
        }
        ensure!(output.status.success(), "{case} ended with {}\n{errors}", output.status);
    }
    eprintln!("{} C cases passed on uring", cases.lines().count());
    Ok(None)
}

fn lacks_asan(sh: &Shell) -> Result<Skipped> {
    if !cfg!(target_os = "linux") {
        return Ok(Some("only Linux has io_uring".into()));
    }
    let libraries = sh.read_dir(cmd!(sh, "rustc --print target-libdir").read()?)?;
    let found = libraries.iter().any(|path| path.to_string_lossy().ends_with("_rt.asan.a"));
    Ok((!found).then(|| "this Rust toolchain has no AddressSanitizer runtime".into()))
}

/// Naming the target keeps the flag away from build scripts and macros.
fn sanitized<'a>(sh: &Shell, cargo: Cmd<'a>) -> Result<Cmd<'a>> {
    Ok(cargo
        .args(["--target", &host(sh)?, "--target-dir", TARGET_DIR])
        .envs([("RUSTC_BOOTSTRAP", "1"), ("RUSTFLAGS", "-Zsanitizer=address")])
        .env_remove("CARGO_ENCODED_RUSTFLAGS"))
}

fn host(sh: &Shell) -> Result<String> {
    let version = cmd!(sh, "rustc -vV").read()?;
    let host = version.lines().find_map(|line| line.strip_prefix("host: "));
    Ok(host.context("rustc names no host")?.to_owned())
}
