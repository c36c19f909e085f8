//! The command line, which the supervisor and its workers share.

use std::path::PathBuf;

use ae_auto::Auto;
use clap::Parser;
use clap::builder::PossibleValuesParser;

use crate::server::Layer;

/// The name of the kqueue backend when it runs on the model of a BSD kernel that its tests use.
pub(crate) const MODEL: Option<&str> =
    if cfg!(target_os = "linux") { Some("kqueue-model") } else { None };

pub(crate) fn backends() -> impl Iterator<Item = &'static str> {
    Auto::names().chain(MODEL)
}

/// Run each backend, bare and under ae-net, through faults.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo xtask stress")]
pub struct Options {
    /// How long to run. All backends run at the same time.
    #[arg(long, default_value_t = 10)]
    pub(crate) seconds: u32,
    /// The seed of the first episode, to repeat a failure. Random by default.
    #[arg(long)]
    pub(crate) seed: Option<u64>,
    /// Only this backend.
    #[arg(long, value_parser = PossibleValuesParser::new(backends()))]
    pub(crate) backend: Option<String>,
    /// Be the worker for this layer.
    #[arg(long, hide = true, requires_all = ["seed", "backend"])]
    pub(crate) worker: Option<Layer>,
    /// The program that is the worker for the model of kqueue.
    #[arg(long, hide = true)]
    pub(crate) model_worker: Option<PathBuf>,
}

impl Options {
    /// Parses this process's command line.
    pub fn of_this_process() -> Options {
        Options::parse()
    }

    /// Whether a supervisor has started this process.
    pub fn is_worker(&self) -> bool {
        self.worker.is_some()
    }
}
