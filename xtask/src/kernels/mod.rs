//! `cargo xtask kernels`: the conformance and connection tests on older Linux kernels, under QEMU's
//! software emulation. The guests have no network but loopback.

mod guest;

use std::path::PathBuf;
use std::thread;

use anyhow::{Context, Result, ensure};
use xshell::{Shell, cmd};

use self::guest::Guest;
use crate::debian;

const SERIES: [&str; 2] = ["6.1", "6.12"];
const PACKAGES: [&str; 4] = ["ae-epoll", "ae-uring", "ae-select", "ae-net"];
const TARGET_DIR: &str = "target/kernels";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only these kernels: 6.1 or 6.12.
    #[arg(value_parser = SERIES)]
    series: Vec<String>,
    /// Only the tests whose names contain this.
    #[arg(long, default_value = "", value_name = "TEXT")]
    filter: String,
}

pub(crate) fn run(sh: &Shell, options: &Options) -> Result<()> {
    ensure!(cfg!(all(target_os = "linux", target_arch = "x86_64")), "this needs Linux on x86-64");
    let emulator = cmd!(sh, "qemu-system-x86_64 --version").quiet().read();
    emulator.context("cannot run QEMU: on Debian, `apt-get install qemu-system-x86`")?;
    let dir = sh.create_dir(TARGET_DIR)?;
    let initrd = guest::pack(sh, &dir, &test_programs(sh)?, &options.filter)?;

    let mut guests = Vec::new();
    for series in SERIES {
        if options.series.is_empty() || options.series.iter().any(|wanted| wanted == series) {
            let (kernel, log) = (debian::kernel(sh, series)?, dir.join(format!("{series}.log")));
            eprintln!("booting {}; its output goes to {}", kernel.display(), log.display());
            guests.push((series, Guest { kernel, initrd: initrd.clone(), log }));
        }
    }
    let outcomes: Vec<_> = thread::scope(|scope| {
        let running: Vec<_> = guests.iter().map(|(_, guest)| scope.spawn(|| guest.run())).collect();
        running.into_iter().map(|guest| guest.join().expect("a guest's thread panicked")).collect()
    });
    let mut failed = Vec::new();
    for ((series, _), outcome) in guests.iter().zip(outcomes) {
        let outcome = outcome?;
        println!("\nLinux {series}:");
        outcome.summary.iter().for_each(|line| println!("{line}"));
        failed.extend((!outcome.passed).then_some(*series));
    }
    ensure!(failed.is_empty(), "tests failed on Linux {}", failed.join(" and "));
    Ok(())
}

/// The backends' own tests and ae-net's connection tests. They are optimised, because emulation is
/// slow, and keep their assertions.
fn test_programs(sh: &Shell) -> Result<Vec<PathBuf>> {
    let mut programs = Vec::new();
    let (backends, net) = PACKAGES.split_at(3);
    for (packages, tests) in [(backends, "*"), (net, "net")] {
        let packages = packages.iter().map(|name| format!("--package={name}"));
        let build =
            cmd!(sh, "cargo test --no-run {packages...} --test={tests} --target-dir={TARGET_DIR}")
                .arg("--message-format=json-render-diagnostics")
                .envs([("CARGO_PROFILE_DEV_OPT_LEVEL", "1"), ("CARGO_PROFILE_DEV_DEBUG", "false")]);
        programs.extend(executables(&build.read()?));
    }
    // Failing each system call in turn tests the backend and not the kernel, and is slow when emulated.
    programs.retain(|path| !path.to_string_lossy().contains("/faults-"));
    ensure!(programs.len() >= PACKAGES.len(), "Cargo built too few test programs: {programs:?}");
    Ok(programs)
}

fn executables(messages: &str) -> impl Iterator<Item = PathBuf> {
    let paths = messages.split(r#""executable":""#).skip(1);
    paths.filter_map(|rest| Some(rest.split_once('"')?.0.into()))
}

#[test]
fn only_messages_with_an_executable_count() {
    let messages = "{\"executable\":null}\n{\"executable\":\"/t/net-1\",\"fresh\":true}";
    assert_eq!(executables(messages).collect::<Vec<_>>(), [PathBuf::from("/t/net-1")]);
}
