//! `cargo xtask simulate`

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use simulate::Layer;

/// Runs ae-net's connections in random orders on the simulated network. Each case has a seed of its
/// own. Every fourth has TLS, and every eighth also runs streams. The first case that breaks each rule is shrunk and printed.
#[derive(Parser)]
#[command(bin_name = "cargo xtask simulate")]
struct Options {
    /// For how long to start new cases. With 0, only the first case runs.
    #[arg(long, default_value_t = 10)]
    seconds: u64,
    /// The seed of the first case. The following cases count up from it.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Stop after this many rules have been broken.
    #[arg(long, default_value_t = 1)]
    findings: usize,
}

fn main() -> ExitCode {
    let (options, start) = (Options::parse(), Instant::now());
    // Shrinking repeats a panic many times, so each place is named once.
    let places = std::sync::Mutex::new(BTreeSet::new());
    std::panic::set_hook(Box::new(move |panic| {
        let place = panic.location().map(ToString::to_string);
        if places.lock().is_ok_and(|mut places| places.insert(place)) {
            eprintln!("{panic}");
        }
    }));
    let (mut broken, mut cases) = (BTreeSet::new(), 0);
    while cases == 0
        || start.elapsed().as_secs() < options.seconds && broken.len() < options.findings
    {
        let seed = options.seed.wrapping_add(cases);
        let layer = if seed % 4 == 3 { Layer::Tls } else { Layer::Records };
        if let Some(finding) =
            simulate::run(seed, layer).filter(|one| broken.insert(one.rule().to_owned()))
        {
            println!("{}", finding.shrink());
        }
        let rule = (seed % 8 == 0).then(|| simulate::run_streams(seed)).flatten();
        if let Some(rule) = rule.filter(|rule| broken.insert(rule.clone())) {
            println!("{rule}\n  seed {seed}, with streams");
        }
        cases += 1;
    }
    println!("{cases} cases from seed {}: {} rules broken", options.seed, broken.len());
    ExitCode::from(u8::from(!broken.is_empty()))
}
