//! Benchmarks of ae beside its peers. Run them with `cargo xtask bench`.

/// Declares items that exist only on Linux.
macro_rules! linux {
    ($($item:item)*) => { $(#[cfg(target_os = "linux")] $item)* };
}

linux! {
    mod case;
    mod cc;
    mod echo;
    mod memory;
    mod timers;
    mod tokens;
    mod worker;

    /// Every family of workloads, in the order of the report.
    const FAMILIES: &[case::Family] = &[
        case::Family { name: "tokens", cases: tokens::cases, worker: tokens::worker },
        case::Family { name: "timers", cases: timers::cases, worker: timers::worker },
        case::Family { name: "echo", cases: echo::cases, worker: echo::worker },
    ];

    fn main() -> anyhow::Result<()> {
        let args: Vec<_> = std::env::args().skip(1).collect();
        worker::enter(&args[1..])
    }
}

#[cfg(not(target_os = "linux"))]
fn main() -> std::process::ExitCode {
    eprintln!("ae-bench needs Linux");
    std::process::ExitCode::FAILURE
}
