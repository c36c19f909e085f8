//! The hardware, its limits, and the versions of what is measured.

use std::fs::read_to_string;
use std::io;
use std::process::Command;

use anyhow::{Context as _, Result, ensure};

use crate::case::Context;

pub(crate) type Facts = Vec<(&'static str, String)>;

/// The last processor that we may use, and the first, which tends to get the interrupts.
pub(crate) fn processors() -> Result<(usize, usize)> {
    // SAFETY: all zeroes is the empty set.
    let mut set: libc::cpu_set_t = unsafe { std::mem::zeroed() };
    // SAFETY: the size is the set's.
    let result = unsafe { libc::sched_getaffinity(0, size_of_val(&set), &mut set) };
    ensure!(result == 0, io::Error::last_os_error());
    // SAFETY: each index is within the set.
    let is_allowed = |cpu: &usize| unsafe { libc::CPU_ISSET(*cpu, &set) };
    let mut allowed = (0..libc::CPU_SETSIZE as usize).filter(is_allowed);
    let first = allowed.next().context("no processor is allowed")?;
    Ok((allowed.next_back().unwrap_or(first), first))
}

/// Allows this process and its children as many descriptors as it may, and tells how many.
pub(crate) fn raise_descriptor_limit() -> usize {
    // Valgrind, for one, sizes tables by the limit, which can be a billion.
    test_support::limit_descriptors(1 << 16).1
}

/// Those that can be found out.
pub(crate) fn facts(cx: &Context) -> Facts {
    let field = |path: &str, name: &str| {
        let text = read_to_string(path).ok()?;
        let line = text.lines().find(|line| line.starts_with(name))?;
        Some(line.split_once(':')?.1.trim().to_owned())
    };
    let package = |name| first_line(Command::new("dpkg-query").args(["-Wf${Version}", name]));
    let redis = cx.redis_source.as_ref().and_then(|top| {
        let text = read_to_string(top.join("src/version.h")).ok()?;
        Some(format!("Redis {}", text.split('"').nth(1)?))
    });
    let server = |name| server_version(&mut cx.program(name).ok()?);
    let facts = [
        ("processor", field("/proc/cpuinfo", "model name")),
        ("processors", first_line(Command::new("getconf").arg("_NPROCESSORS_ONLN"))),
        ("memory", field("/proc/meminfo", "MemTotal")),
        ("kernel", first_line(Command::new("uname").arg("-srm"))),
        ("rustc", first_line(Command::new("rustc").arg("--version"))),
        ("cc", first_line(crate::cc::compiler().arg("--version"))),
        ("ae", Some(env!("CARGO_PKG_VERSION").into())),
        ("c-ae", redis),
        ("libev", package("libev-dev")),
        ("libevent", package("libevent-dev")),
        ("libuv", package("libuv1-dev")),
        ("redis", server("redis")),
        ("haproxy", server("haproxy")),
        ("nginx", server("nginx")),
    ];
    let crates = ["mio", "calloop", "tokio", "monoio"].map(|name| (name, locked_version(name)));
    facts.into_iter().chain(crates).filter_map(|(name, fact)| Some((name, fact?))).collect()
}

fn first_line(command: &mut Command) -> Option<String> {
    let output = command.output().ok().filter(|output| output.status.success())?;
    String::from_utf8_lossy(&output.stdout).lines().next().map(String::from)
}

/// The first number that it prints for `-v`. nginx prints that on standard error.
fn server_version(server: &mut Command) -> Option<String> {
    let output = server.arg("-v").output().ok().filter(|output| output.status.success())?;
    let text = String::from_utf8([output.stdout, output.stderr].concat()).ok()?;
    let from_number = &text[text.find(|letter: char| letter.is_ascii_digit())?..];
    from_number.split_whitespace().next().map(String::from)
}

/// The lock file lists a crate's versions in rising order, and we use the newest.
fn locked_version(name: &str) -> Option<String> {
    let lock = read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../Cargo.lock")).ok()?;
    let (_, rest) = lock.rsplit_once(&format!("name = \"{name}\"\nversion = \""))?;
    rest.split('"').next().map(String::from)
}
