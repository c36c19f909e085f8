//! Benchmarks of ae beside its peers. Run them with `cargo xtask bench`.

/// Declares items that exist only on Linux.
macro_rules! linux {
    ($($item:item)*) => { $(#[cfg(target_os = "linux")] $item)* };
}

linux! {
    mod case;
    mod cc;
    mod chart;
    mod cli;
    mod echo;
    mod json;
    mod judge;
    mod machine;
    mod memory;
    mod relinked;
    mod runner;
    mod stats;
    mod table;
    mod timers;
    mod tokens;
    mod worker;

    /// Every family of workloads, in the order of the report.
    const FAMILIES: &[case::Family] = &[
        case::Family { name: "tokens", cases: tokens::cases, worker: tokens::worker },
        case::Family { name: "timers", cases: timers::cases, worker: timers::worker },
        case::Family { name: "echo", cases: echo::cases, worker: echo::worker },
        case::Family { name: "relinked", cases: relinked::cases, worker: relinked::worker },
    ];

    fn main() -> anyhow::Result<()> {
        let args: Vec<_> = std::env::args().skip(1).collect();
        match args.split_first() {
            Some((flag, rest)) if flag == worker::FLAG => worker::enter(rest),
            _ => cli::main(),
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn main() -> std::process::ExitCode {
    eprintln!("ae-bench needs Linux");
    std::process::ExitCode::FAILURE
}
