//! A server's own tests on each backend. Where one fails, the stock build is the judge.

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
    let server = runner.server.name();
    let run_once = |build: &str, unit: &Unit| {
        let outcome = runner.run(build, unit, 0)?;
        let Outcome { passes, failures, .. } = outcome;
        eprintln!("{server} {build:6} {unit}: {passes} passed, {failures} failed");
        anyhow::Ok(outcome)
    };
    // Stock runs only the units in which something fails or is cut short.
    let rows = in_parallel(units, jobs, |unit| {
        let ours: Vec<_> =
            backends.iter().map(|backend| run_once(backend, unit)).collect::<Result<_, _>>()?;
        let is_clean = ours.iter().all(|outcome| outcome.finished() && outcome.failures == 0);
        Ok((ours, (!is_clean).then(|| run_once(STOCK, unit)).transpose()?))
    })?;

    let mut counts = BTreeMap::<_, (usize, usize)>::new();
    let mut suspects = Vec::new();
    for (unit, (ours, stock)) in units.iter().zip(&rows) {
        for (&backend, ours) in backends.iter().zip(ours) {
            let count = counts.entry((unit.suite, backend)).or_default();
            *count = (count.0 + ours.passes, count.1 + ours.failures);
            if let Some(stock) = stock.as_ref().filter(|stock| !ours.worse_than(stock).is_empty()) {
                suspects.push(Suspect { backend, unit, ours, stock });
            }
        }
        let Some(stock) = stock else { continue };
        stock.failed.iter().for_each(|test| println!("stock fails {unit}: {test}"));
        if !stock.finished() && ours.iter().any(|ours| !ours.finished()) {
            let log = runner.log(STOCK, unit, 0);
            crate::report_skip(format!(
                "the end of {server}'s {unit}: stock does not get there, as {} shows",
                log.display()
            ));
        }
    }
    println!("\n{server:18} {:7} passed failed  (at the first attempt)", "backend");
    for ((suite, backend), (passes, failures)) in &counts {
        println!("{suite:18} {backend:7} {passes:6} {failures:6}");
    }

    // Load is what makes tests flake, so there is less of it now. A unit's suspects share stock's
    // folder and logs, so they take turns.
    let by_unit: Vec<_> = suspects.chunk_by(|a, b| std::ptr::eq(a.unit, b.unit)).collect();
    let differences = in_parallel(&by_unit, jobs.div_ceil(4), |suspects| {
        let mut stock_again = Vec::new();
        suspects.iter().map(|suspect| suspect.judge(runner, &mut stock_again)).sum()
    })?;
    let differences: usize = differences.iter().sum();
    ensure!(differences == 0, "{differences} tests pass on stock and not on libae");
    ensure!(counts.values().any(|&(passes, _)| passes > 0), "no test passed in these units");
    println!("{server}'s tests: no lasting difference from stock in {} units", units.len());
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
            println!("{verdict}: {backend}, {unit}: {test} ({how})");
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
