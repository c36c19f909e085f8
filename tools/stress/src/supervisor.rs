//! Starting the workers, and reporting on them.

use std::hash::{BuildHasher, RandomState};
use std::process::{Command, Stdio};

use ae_auto::Auto;
use ae_testkit::__private::{forgo_scarce_locked_memory, report_skip};
use anyhow::{Context, ensure};
use clap::ValueEnum;

use crate::counts;
use crate::options::{MODEL, Options, backends};
use crate::server::Layer;

/// Runs a worker for each backend and layer, and prints what they did.
pub fn supervise(options: &Options) -> anyhow::Result<()> {
    let seed = options.seed.unwrap_or_else(|| RandomState::new().hash_one(()) >> 24);
    println!("stress for {} s with --seed {seed}", options.seconds);

    forgo_scarce_locked_memory();
    let mut workers = Vec::new();
    for name in backends().filter(|name| options.backend.as_ref().is_none_or(|only| only == name)) {
        // Many containers refuse io_uring. Any other backend that does not start has failed.
        if name == "uring"
            && let Err(error) = Auto::named(name)
        {
            report_skip(&format!("the stress run on {name}"), error);
            continue;
        }
        let program = match Some(name) == MODEL {
            true => options.model_worker.clone().context("start this with `cargo xtask stress`")?,
            false => std::env::current_exe()?,
        };
        for layer in Layer::value_variants() {
            let worker = Command::new(&program)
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
