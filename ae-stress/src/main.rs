//! Runs every backend, bare and under `ae-net`, through faults: `cargo xtask stress`.
//!
//! Each pair of backend and layer gets a [`worker`] process, because signals, forks, the descriptor
//! limit and the count of leaks all concern a whole process. A worker runs one [`episode`] after
//! another. A check that fails is a panic, which ends the worker and prints its seed.

mod bare;
mod client;
mod counts;
mod download;
mod episode;
mod famine;
mod fork;
mod leaks;
#[cfg(target_os = "linux")]
#[allow(dead_code, reason = "the model has more habits than are used here")]
#[path = "../../ae-kqueue/tests/model/mod.rs"]
mod model;
mod net;
mod racers;
mod random;
mod server;
mod tasks;
mod tls;
mod worker;

use std::hash::{BuildHasher, RandomState};
use std::process::{Command, Stdio};
use std::time::Duration;

use ae_auto::Auto;
use anyhow::ensure;
use clap::builder::PossibleValuesParser;
use clap::{Parser, ValueEnum};

use crate::server::Layer;

/// The kqueue backend, over the model of a BSD kernel that its tests use.
const MODEL: Option<&str> = if cfg!(target_os = "linux") { Some("kqueue-model") } else { None };

fn backends() -> impl Iterator<Item = &'static str> {
    Auto::names().chain(MODEL)
}

/// Run each backend, bare and under ae-net, through faults.
#[derive(Parser)]
#[command(bin_name = "cargo xtask stress")]
struct Options {
    /// How long to run. All backends run at the same time.
    #[arg(long, default_value_t = 10)]
    seconds: u32,
    /// The seed of the first episode, to repeat a failure. Random by default.
    #[arg(long)]
    seed: Option<u64>,
    /// Only this backend.
    #[arg(long, value_parser = PossibleValuesParser::new(backends()))]
    backend: Option<String>,
    /// Be the worker for this layer.
    #[arg(long, hide = true, requires_all = ["seed", "backend"])]
    worker: Option<Layer>,
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let seed = options.seed.unwrap_or_else(|| RandomState::new().hash_one(()) >> 24);
    let (Some(layer), Some(name)) = (options.worker, &options.backend) else {
        return supervise(&options, seed);
    };
    let time = Duration::from_secs(options.seconds.into());
    #[cfg(target_os = "linux")]
    if Some(name.as_str()) == MODEL {
        worker::run(name, layer, seed, time, || model::on(model::System::FreeBsd));
        return Ok(());
    }
    worker::run(name, layer, seed, time, || Auto::named(name));
    Ok(())
}

fn supervise(options: &Options, seed: u64) -> anyhow::Result<()> {
    println!("stress for {} s with --seed {seed}", options.seconds);

    ae_testkit::__private::forgo_scarce_locked_memory();
    let mut workers = Vec::new();
    for name in backends().filter(|name| options.backend.as_ref().is_none_or(|only| only == name)) {
        // Many containers refuse io_uring. Any other backend that does not start has failed.
        if name == "uring"
            && let Err(error) = Auto::named(name)
        {
            eprintln!("SKIPPED the stress run on {name}: {error}");
            continue;
        }
        for layer in Layer::value_variants() {
            let worker = Command::new(std::env::current_exe()?)
                .args(["--backend", name, "--worker", layer.name()])
                .args(["--seed", &seed.to_string(), "--seconds", &options.seconds.to_string()])
                .stdout(Stdio::piped())
                .spawn()?;
            workers.push((name, layer.name(), worker));
        }
    }
    ensure!(!workers.is_empty(), "no backend could run");

    let (mut passed, mut failed) = (Vec::new(), Vec::new());
    for (name, layer, worker) in workers {
        let output = worker.wait_with_output()?;
        match output.status.success() {
            true => passed.push(format!("{name} {layer} {}", String::from_utf8(output.stdout)?)),
            false => failed.push(format!("{name} {layer} ({})", output.status)),
        }
    }
    counts::print_table(&passed);
    ensure!(failed.is_empty(), "failed with --seed {seed}: {}", failed.join(", "));
    println!("passed: no byte lost or repeated, no hang, no spin, no leak");
    Ok(())
}
