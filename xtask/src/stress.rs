//! `cargo xtask stress`: every backend, bare and under ae-net, through faults.

use xshell::{Shell, cmd};

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How long to run. All backends run at the same time.
    #[arg(long, default_value_t = 10)]
    seconds: u32,
    /// The seed of the first episode, to repeat a failure. Random by default.
    #[arg(long)]
    seed: Option<u64>,
    /// Only this one: epoll, uring, select, kqueue or, on Linux, kqueue-model.
    #[arg(long)]
    backend: Option<String>,
}

impl Options {
    pub(crate) const BRIEF: Options = Options { seconds: 3, seed: None, backend: None };
}

/// A debug build, so that the loop's own assertions and the overflow checks take part.
pub(crate) fn run(sh: &Shell, options: &Options) -> anyhow::Result<()> {
    let seconds = options.seconds.to_string();
    let seed = options.seed.map(|seed| format!("--seed={seed}"));
    let backend = options.backend.as_ref().map(|name| format!("--backend={name}"));
    cmd!(sh, "cargo run --package ae-stress -- --seconds {seconds} {seed...} {backend...}")
        .run()?;
    Ok(())
}
