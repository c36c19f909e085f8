//! Counts the instructions that a loop itself runs for an event.

use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context as _, Result, ensure};

use super::ring::Shape;
use crate::case::{Context, Session, skip};
use crate::loops::Loop;
use crate::worker::Worker;

/// Instructions per event in user space, less those of the floor in the same language.
pub(super) fn own_instructions(cx: &Context, one: Loop, shape: Shape) -> Result<f64> {
    static FLOORS: [OnceLock<f64>; 2] = [const { OnceLock::new() }; 2];
    let mut probe = Command::new("valgrind");
    probe.arg("--version").output().map_err(|_| skip("valgrind is not installed"))?;
    let worker = super::command(cx, one, shape)?;
    let whole = per_event(cx, &worker, one.name(), shape)?;
    let known = &FLOORS[usize::from(matches!(one, Loop::C(_)))];
    let floor = match known.get() {
        Some(floor) => *floor,
        None => per_event(cx, &worker, "floor", shape)?,
    };
    Ok(whole - known.get_or_init(|| floor))
}

/// Setting up and ending cancel out in the difference between a short run and a longer one.
fn per_event(cx: &Context, worker: &Command, name: &str, shape: Shape) -> Result<f64> {
    let (short, long) = std::thread::scope(|scope| {
        let short = scope.spawn(|| count(cx, worker, name, 1, cx.other_cpu));
        let long = count(cx, worker, name, 3, cx.cpu);
        (short.join().expect("counting does not panic"), long)
    });
    Ok((long? - short?) / (2 * shape.hops_per_slice()) as f64)
}

/// The profile stays in the output folder, for `callgrind_annotate`.
fn count(cx: &Context, worker: &Command, name: &str, slices: usize, cpu: usize) -> Result<f64> {
    let folder = cx.out.join("callgrind");
    std::fs::create_dir_all(&folder)?;
    let profile = folder.join(format!("{name}.{slices}"));
    let mut command = Command::new("valgrind");
    command.args(["--quiet", "--tool=callgrind", "--vgdb=no"]);
    command.arg(format!("--log-file={}.log", profile.display()));
    command.arg(format!("--callgrind-out-file={}", profile.display()));
    let mut running =
        Worker::start(command.arg(worker.get_program()).args(worker.get_args()).arg(name), cpu)?;
    (0..slices).try_for_each(|_| running.slice().map(drop))?;
    // Waiting closes its input, which ends it.
    let status = running.process.0.wait()?;
    ensure!(status.success(), "the worker failed under callgrind ({status})");
    let text = std::fs::read_to_string(&profile)?;
    let total = text.lines().find_map(|line| line.strip_prefix("totals:"));
    Ok(total.context("the profile has no total")?.trim().parse()?)
}
