//! Redis's own tests on each backend, judged against the stock build.

use std::collections::BTreeMap;
use std::sync::Mutex;

use anyhow::ensure;

use super::outcome::Outcome;
use super::units::{Runner, STOCK, Unit};

/// How many more times a unit that differs is run, on the backend and on stock.
const RETRIES: usize = 2;

/// A unit in which a backend did worse than stock at the first attempt.
struct Suspect<'a> {
    backend: &'a str,
    unit: &'a Unit,
    ours: &'a Outcome,
    stock: &'a Outcome,
}

pub(super) fn run(
    runner: &Runner<'_>,
    units: &[Unit],
    backends: &[&str],
    jobs: usize,
) -> anyhow::Result<()> {
    let builds: Vec<_> = [STOCK].iter().chain(backends).copied().collect();
    let runs: Vec<_> =
        units.iter().flat_map(|unit| builds.iter().map(move |build| (*build, unit))).collect();
    let outcomes = in_parallel(&runs, jobs, |&(build, unit)| {
        let outcome = runner.run(build, unit, 0)?;
        let Outcome { passes, failures, .. } = outcome;
        eprintln!("{build:6} {}: {passes} passed, {failures} failed", unit.name);
        Ok(outcome)
    })?;

    let mut counts = BTreeMap::<_, (usize, usize)>::new();
    for (index, ((_, unit), outcome)) in runs.iter().zip(&outcomes).enumerate() {
        let count = counts.entry((unit.suite, index % builds.len())).or_default();
        *count = (count.0 + outcome.passes, count.1 + outcome.failures);
    }
    println!("\n{:18} {:7} passed failed  (at the first attempt)", "suite", "build");
    for ((suite, build), (passes, failures)) in counts {
        println!("{suite:18} {:7} {passes:6} {failures:6}", builds[build]);
    }

    let mut suspects = Vec::new();
    let mut unjudged = 0;
    for (unit, row) in units.iter().zip(outcomes.chunks(builds.len())) {
        let stock = &row[0];
        stock.failed.iter().for_each(|test| println!("stock fails {}: {test}", unit.name));
        // A unit may rightly run no test at all, as that of TLS does.
        if !stock.finished() || (stock.passes == 0 && stock.failures > 0) {
            unjudged += 1;
            println!(
                "stock did not finish, or failed every test: see {}",
                runner.log(STOCK, unit, 0).display()
            );
        }
        for (&backend, ours) in backends.iter().zip(&row[1..]) {
            if !ours.worse_than(stock).is_empty() {
                suspects.push(Suspect { backend, unit, ours, stock });
            }
        }
    }
    // Load is what makes tests flake, so there is less of it now. A unit's suspects share stock's
    // folder and logs, so they take turns.
    let by_unit: Vec<_> = suspects.chunk_by(|a, b| a.unit.name == b.unit.name).collect();
    let differences = in_parallel(&by_unit, jobs.div_ceil(4), |suspects| {
        let mut stock_again = Vec::new();
        suspects.iter().map(|suspect| suspect.judge(runner, &mut stock_again)).sum()
    })?;
    let differences: usize = differences.iter().sum();
    ensure!(differences == 0, "{differences} of Redis's tests pass on stock and not on libae");
    ensure!(unjudged == 0, "{unjudged} units did not work on stock, so they prove nothing");
    ensure!(outcomes.iter().any(|outcome| outcome.passes > 0), "no test ran in these units");
    println!("Redis's tests: no lasting difference from stock in {} units", units.len());
    Ok(())
}

impl Suspect<'_> {
    /// Runs the unit again to tell flakes from differences, and returns the number of the latter.
    fn judge(&self, runner: &Runner<'_>, stock_again: &mut Vec<Outcome>) -> anyhow::Result<usize> {
        let Self { backend, unit, .. } = *self;
        let first = self.ours.worse_than(self.stock);
        let mut lasting = first.clone();
        let mut verdicts = BTreeMap::new();
        for attempt in 1..=RETRIES {
            if lasting.is_empty() {
                break;
            }
            let ours = runner.run(backend, unit, attempt)?;
            let again = ours.worse_than(self.stock);
            for test in lasting.difference(&again) {
                verdicts.insert(test.clone(), format!("flake, gone at attempt {}", attempt + 1));
            }
            lasting.retain(|test| again.contains(test));
        }
        for attempt in 1..=RETRIES {
            if lasting.is_empty() {
                break;
            }
            if stock_again.len() < attempt {
                stock_again.push(runner.run(STOCK, unit, attempt)?);
            }
            // A run of stock that was cut short excuses nothing.
            let stock = &stock_again[attempt - 1];
            let shared = stock.worse_than(self.stock);
            for test in lasting.intersection(&shared).filter(|_| stock.finished()) {
                verdicts.insert(test.clone(), "flake, on stock too".into());
            }
            lasting.retain(|test| !verdicts.contains_key(test));
        }
        for test in &first {
            let verdict = verdicts.get(test).map_or("DIFFERENCE", String::as_str);
            let how = if self.ours.failed.contains(test) { "failed" } else { "did not run" };
            println!("{verdict}: {backend}, {}: {test} ({how})", unit.name);
        }
        println!("  see {}", runner.log(backend, unit, 0).display());
        Ok(lasting.len())
    }
}

/// Maps `items` on `jobs` threads, and keeps their order.
fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    jobs: usize,
    work: impl Fn(&T) -> anyhow::Result<R> + Sync,
) -> anyhow::Result<Vec<R>> {
    let mut results: Vec<_> = items.iter().map(|_| None).collect();
    let queue = Mutex::new(items.iter().zip(&mut results));
    let next = || queue.lock().expect("nothing panics with the lock held").next();
    std::thread::scope(|scope| {
        for _ in 0..jobs {
            scope.spawn(|| {
                while let Some((item, result)) = next() {
                    *result = Some(work(item));
                }
            });
        }
    });
    results.into_iter().flatten().collect()
}
