//! What one run of a unit of Redis's tests came to, read from its log.

use std::collections::BTreeSet;

/// Stands in as a test, so that a unit that is cut short differs from one that is not.
const FINISHED: &str = "(the unit ran to its end)";

#[derive(Default)]
pub(super) struct Outcome {
    /// A name can be in both sets, since units reuse names.
    passed: BTreeSet<String>,
    pub(super) failed: BTreeSet<String>,
    pub(super) passes: usize,
    pub(super) failures: usize,
}

impl Outcome {
    pub(super) fn parse(log: &str) -> Self {
        let mut outcome = Self::default();
        // The cluster suite prints a name, perhaps some lines of its own, and then the verdict.
        let mut running = None;
        for line in log.lines() {
            if let Some(rest) = line.strip_prefix("[ok]: ") {
                outcome.pass(rest.rsplit_once(" (").map_or(rest, |(name, _time)| name));
            } else if let Some(rest) = line.strip_prefix("[err]: ") {
                outcome.fail(rest.rsplit_once(" in tests/").map_or(rest, |(name, _file)| name));
            } else if line.starts_with("[exception]: ") || line.starts_with("[TIMEOUT]: ") {
                outcome.fail(FINISHED);
            } else if line.trim() == "The End" || line.starts_with("GOOD! No errors") {
                outcome.passed.insert(FINISHED.into());
            } else if line.starts_with("WARNING ") && line.ends_with(" test(s) failed.") {
                outcome.passed.insert(FINISHED.into());
                if outcome.failures == 0 {
                    outcome.fail("(a crash or an error outside the tests)");
                }
            } else if line.get(8..10) == Some("> ") && line.get(2..3) == Some(":") {
                // Its names tell of nodes and epochs that it picks at random.
                running = line[10..].split(": ").next().map(without_digits);
            }
            if line.contains("FAILED") {
                running.take().inspect(|name| outcome.fail(name));
            } else if line == "OK" || line.ends_with(": OK") {
                running.take().inspect(|name| outcome.pass(name));
            }
        }
        outcome
    }

    fn pass(&mut self, name: &str) {
        self.passes += 1;
        self.passed.insert(steady_name(name));
    }

    fn fail(&mut self, name: &str) {
        self.failures += 1;
        self.failed.insert(steady_name(name));
    }

    pub(super) fn finished(&self) -> bool {
        self.is_pass(FINISHED)
    }

    /// A test that did not run is no pass.
    pub(super) fn is_pass(&self, test: &str) -> bool {
        self.passed.contains(test) && !self.failed.contains(test)
    }

    /// The tests that `stock` passes and this does not, and those that fail only here.
    pub(super) fn worse_than(&self, stock: &Self) -> BTreeSet<String> {
        let lost = stock.passed.iter().filter(|test| stock.is_pass(test) && !self.is_pass(test));
        lost.chain(self.failed.difference(&stock.failed)).cloned().collect()
    }
}

/// Some tests put random numbers, or a count of rounds against the clock, in their names.
fn steady_name(name: &str) -> String {
    match name.strip_prefix("PSYNC2: ") {
        Some(rest) => format!("PSYNC2: {}", without_digits(rest)),
        None => name.into(),
    }
}

fn without_digits(name: &str) -> String {
    name.replace(|c: char| c.is_ascii_digit(), "")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn worse(ours: &str, stock: &str) -> Vec<String> {
        Outcome::parse(ours).worse_than(&Outcome::parse(stock)).into_iter().collect()
    }

    #[test]
    fn a_test_that_did_not_run_is_a_difference() {
        let stock = "[ok]: a (x) (1 ms)\n[ok]: b (2 ms)\n  The End\n";
        assert_eq!(worse("[ok]: a (x) (7 ms)\n  The End\n", stock), ["b"]);
        assert_eq!(worse("[ok]: b (7 ms)\n", stock), [FINISHED, "a (x)"]);
    }

    #[test]
    fn only_failures_that_stock_lacks_are_differences() {
        let stock = "[err]: a in tests/unit/x.tcl\nwhy\n[ok]: b (2 ms)\n[ok]: b (2 ms)\n";
        let ours = "[err]: a in tests/unit/x.tcl\n[ok]: b (2 ms)\n[err]: b in tests/unit/x.tcl\n\
                    [err]: crash\n";
        assert_eq!(worse(ours, stock), ["b", "crash"]);
        assert!(worse(stock, stock).is_empty());
    }

    #[test]
    fn the_cluster_suite_is_read_too() {
        let log = "10:00:00> a: OK\n10:00:01> b: chatter\nOK\n10:00:02> c: FAILED: why\n\
                   WARNING 1 test(s) failed.\n";
        let outcome = Outcome::parse(log);
        assert!(outcome.finished() && outcome.is_pass("a") && outcome.is_pass("b"));
        assert_eq!(outcome.failed, BTreeSet::from(["c".into()]));
    }

    #[test]
    fn a_node_picked_at_random_is_no_difference() {
        let log =
            |node: u32, verdict: &str| format!("10:00:00> Restarting node #{node}: {verdict}\n");
        assert!(worse(&log(2, "OK"), &log(11, "OK")).is_empty());
        assert_eq!(worse(&log(2, "FAILED: why"), &log(11, "OK")), ["Restarting node #"]);
    }
}
