//! Replays seeded random scripts against Redis's `ae.c` and against libae, and compares the traces.
//!
//! The scripts, and what they leave out, are in `xtask/interop/replay.c`.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use xshell::{Shell, cmd};

/// Seeds per process, which keeps a trace to a few megabytes.
const BATCH: u32 = 250;
/// How many lines are shown ahead of a difference.
const CONTEXT: usize = 30;

pub(super) fn run(
    sh: &Shell,
    redis_src: &Path,
    libae: &Path,
    backends: &[&str],
    quick: bool,
) -> anyhow::Result<()> {
    let root = crate::root();
    let work = sh.create_dir(super::build::work_dir().join("replay"))?;
    let (on_libae, on_redis) = (work.join("on-libae"), work.join("on-redis"));
    let (driver, glue) =
        (root.join("xtask/interop/replay.c"), root.join("xtask/interop/replay_reference.c"));
    let (include, redis) = (root.join("ae-ffi/include"), redis_src.join("src"));
    let (source, object) = (redis.join("ae.c"), work.join("ae.o"));
    let cc = || cmd!(sh, "cc -O1 -g -Wall -Wextra -Werror {driver}").quiet();
    cc().arg("-iquote")
        .args([&include, libae])
        .args(crate::SYSTEM_LIBS)
        .arg("-o")
        .arg(&on_libae)
        .run()?;
    cmd!(sh, "cc -O1 -g -c {source} -o {object}").quiet().run()?;
    cc().args(["-DREFERENCE", "-iquote"])
        .args([&redis, &glue, &object])
        .arg("-o")
        .arg(&on_redis)
        .run()?;

    let seeds = if quick { 2 * BATCH } else { 20 * BATCH };
    let count = BATCH.to_string();
    let (our_file, their_file) = (work.join("libae.trace"), work.join("redis.trace"));
    for backend in backends {
        let mut lines = 0;
        for first in (0..seeds).step_by(BATCH as usize).map(|seed| seed.to_string()) {
            let ours = trace(cmd!(sh, "{on_libae} {first} {count}").env("AE_BACKEND", backend))
                .with_context(|| format!("replay on {backend}"))?;
            sh.write_file(&our_file, &ours)?;
            let theirs =
                trace(cmd!(sh, "{on_redis} {first} {count} {our_file}").env("AE_BACKEND", backend))
                    .context("replay on Redis's ae.c")?;
            sh.write_file(&their_file, &theirs)?;
            if let Some(difference) = first_difference(&theirs, &ours) {
                bail!("replay on {backend}: {difference}\nBoth traces are in {}", work.display());
            }
            lines += ours.lines().count();
        }
        println!("replay on {backend}: {seeds} scripts, {lines} lines, the same as Redis's ae.c");
    }
    Ok(())
}

fn trace(driver: xshell::Cmd<'_>) -> anyhow::Result<String> {
    let output = driver.quiet().ignore_status().output()?;
    let trace = String::from_utf8(output.stdout)?;
    ensure!(
        output.status.success() && !trace.is_empty(),
        "the driver ended with {} at or just after seed {}: {}",
        output.status,
        last_seed(trace.lines()),
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(trace)
}

fn last_seed<'a>(lines: impl DoubleEndedIterator<Item = &'a str>) -> &'a str {
    lines.rev().find_map(|line| line.strip_prefix("0 seed ")).unwrap_or("(none)")
}

fn first_difference(redis: &str, libae: &str) -> Option<String> {
    let [redis, libae] = [redis, libae].map(|trace| trace.lines().collect::<Vec<_>>());
    let at = (0..redis.len().max(libae.len())).find(|&at| redis.get(at) != libae.get(at))?;
    let [theirs, ours] = [&redis, &libae].map(|lines| *lines.get(at).unwrap_or(&"(the end)"));
    Some(format!(
        "seed {} differs at line {}, after\n       {}\nae.c:  {theirs}\nlibae: {ours}",
        last_seed(redis[..at].iter().copied()),
        at + 1,
        redis[at.saturating_sub(CONTEXT)..at].join("\n       "),
    ))
}

#[cfg(test)]
mod tests {
    use super::first_difference;

    #[test]
    fn names_the_seed_of_a_changed_or_missing_line() {
        let redis = "0 seed 1\n0 stop\n0 seed 2\n0 turned -> 1\n";
        assert_eq!(first_difference(redis, redis), None);
        for libae in [&redis.replace("-> 1", "-> 2"), "0 seed 1\n0 stop\n0 seed 2\n"] {
            let report = first_difference(redis, libae).unwrap();
            assert!(report.starts_with("seed 2 differs at line 4"), "{report}");
        }
    }
}
