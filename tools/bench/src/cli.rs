//! The command line: choose cases, run them, and report.

use std::num::NonZero;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Result, ensure};
use clap::Parser;

use crate::case::{Case, Context};
use crate::judge::{self, Verdict};
use crate::runner::{self, Absence};
use crate::{chart, headline, json, machine, plot, summary, table};

/// Measure each backend beside its peers.
#[derive(Parser)]
#[command(
    bin_name = "cargo xtask bench",
    after_help = "With AE_BENCH_LOAD=epoll, the load of 64-byte echoes does without io_uring."
)]
struct Options {
    /// Only the cases whose names begin with one of these, such as kv or echo/1000.
    #[arg(value_name = "CASE")]
    prefixes: Vec<String>,
    /// Fail unless every target of the chosen cases is judged and met.
    #[arg(long)]
    check: bool,
    /// How many slices of each contender count [default: each case has its own number].
    #[arg(long, value_name = "N")]
    rounds: Option<NonZero<usize>>,
    /// Only these contenders, such as ae-epoll,libev.
    #[arg(long, value_name = "CONTENDERS", value_delimiter = ',')]
    only: Vec<String>,
    /// Print the chosen cases, and run nothing.
    #[arg(long)]
    list: bool,
    /// Where programs are built and results are written.
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    out: PathBuf,
    /// The top of Redis's source, for C ae. `cargo xtask` gives it.
    #[arg(long, hide = true, value_name = "DIR")]
    redis_source: Option<PathBuf>,
    /// A program that is built or fetched already, such as stock/wrk. `cargo xtask` gives each.
    #[arg(long, hide = true, value_name = "NAME=PATH", value_parser = named_path)]
    program: Vec<(String, PathBuf)>,
}

fn named_path(text: &str) -> Result<(String, PathBuf), &'static str> {
    text.split_once('=').map(|(name, path)| (name.into(), path.into())).ok_or("it has no =")
}

fn choose(options: &Options) -> Result<Vec<Case>> {
    let Options { prefixes, only, rounds, .. } = options;
    let mut cases = crate::cases();
    for prefix in prefixes {
        let is_known = cases.iter().any(|case| case.name.starts_with(prefix));
        ensure!(is_known, "no case begins with {prefix:?}: see --list");
    }
    cases.retain(|case| prefixes.is_empty() || prefixes.iter().any(|p| case.name.starts_with(p)));
    let has = |case: &Case, name: &String| case.contenders.iter().any(|one| one.name == *name);
    for name in only {
        ensure!(cases.iter().any(|case| has(case, name)), "no chosen case has {name:?} in it");
    }
    cases.retain(|case| only.is_empty() || only.iter().any(|name| has(case, name)));
    for case in cases.iter_mut().filter(|case| !case.exact) {
        case.rounds = rounds.map_or(case.rounds, NonZero::get);
    }
    Ok(cases)
}

pub(crate) fn main() -> Result<()> {
    let options = Options::parse();
    let cases = choose(&options)?;
    if options.list {
        cases.iter().for_each(|case| println!("{:28}{}", case.name, case.about));
        return Ok(());
    }
    let (cpu, other_cpu) = machine::processors()?;
    machine::raise_descriptor_limit();
    std::fs::create_dir_all(&options.out)?;
    let Options { out, redis_source, program: programs, only, check, .. } = options;
    let cx = Context { out: out.canonicalize()?, redis_source, cpu, other_cpu, programs };
    // Out of the way of what is measured. Each child pins itself.
    crate::worker::pin(other_cpu)?;
    let facts = machine::facts(&cx);
    facts.iter().for_each(|(name, value)| println!("{name}: {value}"));

    let began = Instant::now();
    let mut runs = Vec::new();
    for (index, case) in cases.iter().enumerate() {
        let label = format!("[{}/{}] {}", index + 1, cases.len(), case.name);
        let run = runner::run(case, &cx, &only, &label);
        table::print(&run);
        runs.push(run);
    }
    let headlines = headline::all(&runs);
    let reports = [
        ("results.json", format!("{:#}\n", json::report(&facts, &runs))),
        ("summary.md", summary::table(&headlines)),
        ("chart.svg", chart::draw(&headlines)),
        ("latency.md", plot::table(&runs)),
        ("latency.svg", plot::draw(&runs)),
    ];
    reports.iter().try_for_each(|(name, text)| std::fs::write(cx.out.join(name), text))?;

    let mut judgements = Vec::new();
    println!();
    for run in &runs {
        for judgement in judge::all(run) {
            println!("{:8}{}: {}", judgement.verdict.word(), run.case.name, judgement.text);
            judgements.push(judgement.verdict);
        }
    }
    let [met, missed, skipped] = [Verdict::Met, Verdict::Missed, Verdict::Skipped]
        .map(|verdict| judgements.iter().filter(|found| **found == verdict).count());
    let seconds = began.elapsed().as_secs();
    println!("targets: {met} met, {missed} missed, {skipped} skipped, in {seconds} s");
    println!("wrote {} in {}", reports.map(|(name, _)| name).join(", "), cx.out.display());

    let entries = runs.iter().flat_map(|run| &run.entries);
    let failed = entries.filter(|entry| matches!(entry.absence, Some(Absence::Failed(_)))).count();
    ensure!(failed == 0, "contenders that failed: {failed}");
    if check {
        ensure!(missed == 0, "targets that were missed: {missed}");
        ensure!(skipped == 0, "targets that could not be judged: {skipped}");
        ensure!(met > 0, "the chosen cases have no target to check");
    }
    Ok(())
}
