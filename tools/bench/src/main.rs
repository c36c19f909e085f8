//! Benchmarks of ae beside its peers. Run them with `cargo xtask bench`.

/// Declares items that exist only on Linux, and only on the architectures that have `ae-uring`.
macro_rules! linux {
    ($($item:item)*) => { $(#[cfg(has_uring)] $item)* };
}

linux! {
    mod allocations;
    mod broadcast;
    mod case;
    mod cc;
    mod chart;
    mod cli;
    mod echo;
    mod files;
    mod headline;
    mod http;
    mod json;
    mod judge;
    mod kv;
    mod latency;
    mod libae;
    mod listen;
    mod load;
    mod loops;
    mod machine;
    mod overload;
    mod plot;
    mod proxy;
    mod relinked;
    mod runner;
    mod server;
    mod stats;
    mod summary;
    mod table;
    mod tasks;
    mod timers;
    mod tls;
    mod tokens;
    mod usage;
    mod wake;
    mod worker;

    /// Every case, in the order of the report. Nothing is built or started until one is chosen.
    fn cases() -> Vec<case::Case> {
        let families = [
            echo::cases,
            kv::cases,
            latency::cases,
            proxy::cases,
            files::cases,
            tls::cases,
            http::cases,
            broadcast::cases,
            overload::cases,
            tokens::cases,
            timers::cases,
            tasks::cases,
            wake::cases,
            libae::cases,
            relinked::cases,
        ];
        families.iter().flat_map(|cases| cases()).collect()
    }

    /// The `main` of a worker that [`worker::rust`] started. Its first argument is its family.
    fn work(args: &[String]) -> anyhow::Result<()> {
        match args.split_first().map(|(family, args)| (family.as_str(), args)) {
            Some(("tokens", args)) => tokens::worker(args),
            Some(("timers", args)) => timers::worker(args),
            Some(("echo", args)) => echo::worker(args),
            Some(("load", args)) => load::worker(args),
            Some(("proxy", args)) => proxy::worker(args),
            Some(("broadcast", args)) => broadcast::worker(args),
            Some(("overload", args)) => overload::worker(args),
            Some(("tls", args)) => tls::worker(args),
            Some(("hyper", args)) => http::worker(args),
            Some(("tasks", args)) => tasks::worker(args),
            Some(("wake", args)) => wake::worker(args),
            _ => anyhow::bail!("no such worker: {args:?}"),
        }
    }

    fn main() -> anyhow::Result<()> {
        let args: Vec<_> = std::env::args().skip(1).collect();
        match args.split_first() {
            Some((flag, rest)) if flag == worker::FLAG => work(rest).or_else(worker::report_skip),
            _ => cli::main(),
        }
    }
}

#[cfg(not(has_uring))]
fn main() -> std::process::ExitCode {
    eprintln!("the benchmarks need Linux");
    std::process::ExitCode::FAILURE
}
