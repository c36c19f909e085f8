//! `cargo xtask conformance`: the suite's results as a table of checks by backends.

use std::collections::BTreeMap;

use anyhow::{bail, ensure};
use xshell::{Shell, cmd};

/// A backend, and the test target `conformance` of the package that holds its suite.
struct Suite {
    name: &'static str,
    package: &'static str,
    features: &'static str,
    /// Each column's heading, and the module of its tests.
    columns: &'static [(&'static str, &'static str)],
    runs_here: bool,
}

const LINUX: bool = cfg!(target_os = "linux");
const EVENT_PORTS: bool = cfg!(any(target_os = "illumos", target_os = "solaris"));

const fn suite(
    name: &'static str,
    package: &'static str,
    columns: &'static [(&'static str, &'static str)],
) -> Suite {
    Suite { name, package, features: "", columns, runs_here: true }
}

impl Suite {
    const fn only_if(self, runs_here: bool) -> Suite {
        Suite { runs_here, ..self }
    }
}

const SUITES: &[Suite] = &[
    suite("epoll", "ae-epoll", &[("epoll", ""), ("no pwait2", "without_pwait2")]).only_if(LINUX),
    suite(
        "uring",
        "ae-uring",
        &[("uring", ""), ("tiny ring", "tiny"), ("no flags", "plain"), ("no ring", "ringless")],
    )
    .only_if(LINUX),
    suite("select", "ae-select", &[("select", "")]),
    suite(
        "kqueue",
        "ae-kqueue",
        if LINUX {
            // The model of `kevent`, as each system.
            &[("kq Free", ""), ("kq macOS", "macos"), ("kq Net", "netbsd"), ("kq Open", "openbsd")]
        } else {
            &[("kqueue", "")]
        },
    )
    .only_if(!EVENT_PORTS),
    suite(
        "evport",
        "ae-evport",
        if LINUX { &[("ev model", ""), ("Solaris", "solaris")] } else { &[("evport", "")] },
    )
    .only_if(LINUX || EVENT_PORTS),
    suite("auto", "ae-auto", &[("auto", "")]),
    suite("poll", "ae-testkit", &[("poll", "")]),
];

/// Only run when it is named, because libkqueue has to be installed.
const LIBKQUEUE: Suite =
    Suite { features: "libkqueue", ..suite("libkqueue", "ae-kqueue", &[("libkqueue", "")]) };

#[derive(Default)]
struct Table {
    headings: Vec<&'static str>,
    /// By check, and then by heading.
    cells: BTreeMap<String, BTreeMap<&'static str, &'static str>>,
    notes: Vec<String>,
}

pub(crate) fn run(sh: &Shell, backend: Option<&str>) -> anyhow::Result<()> {
    let every = || SUITES.iter().chain([&LIBKQUEUE]);
    let suites: Vec<&Suite> = match backend {
        None => SUITES.iter().collect(),
        Some(name) => every().filter(|suite| suite.name == name).collect(),
    };
    let known: Vec<&str> = every().map(|suite| suite.name).collect();
    ensure!(!suites.is_empty(), "unknown backend: use one of {}", known.join(", "));

    let mut table = Table::default();
    let mut failed = Vec::new();
    for suite in suites {
        if !suite.runs_here {
            table.notes.push(format!("skipped {}: this system lacks it", suite.name));
        } else if !run_suite(sh, suite, &mut table)? {
            failed.push(suite.name);
        }
    }
    table.print();
    ensure!(failed.is_empty(), "checks failed on {}", failed.join(", "));
    Ok(())
}

fn run_suite(sh: &Shell, suite: &Suite, table: &mut Table) -> anyhow::Result<bool> {
    let Suite { name, package, features, columns, .. } = suite;
    eprintln!("checking {name}");
    let test = cmd!(sh, "cargo test -p {package} --features={features} --test conformance");
    let output = test.args(["--", "--color=never"]).ignore_status().output()?;
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    // Another test may have left a line unfinished.
    let skips: Vec<(&str, &str)> = stderr
        .lines()
        .filter_map(|line| line.split_once("SKIPPED conformance::")?.1.split_once(": "))
        .collect();
    let results = stdout.lines().filter_map(|l| l.strip_prefix("test ")?.split_once(" ... "));

    for &(heading, module) in *columns {
        let mut seen = false;
        for (test, result) in results.clone() {
            // A check is `topic::name`, after the module of its variant.
            let path: Vec<&str> = test.split("::").collect();
            let check = match path[..] {
                [topic, check] if module.is_empty() => format!("{topic}::{check}"),
                [variant, topic, check] if variant == module => format!("{topic}::{check}"),
                _ => continue,
            };
            let mut cell = if result == "ok" { "ok" } else { "FAILED" };
            if let Some((_, reason)) = skips.iter().find(|(skipped, _)| *skipped == test) {
                table.notes.push(format!("skipped {check} on {heading}: {reason}"));
                cell = "skipped";
            }
            table.cells.entry(check).or_default().insert(heading, cell);
            seen = true;
        }
        if !seen {
            bail!("no check ran for {heading}:\n{stderr}");
        }
        table.headings.push(heading);
    }
    if let Some((_, failures)) = stdout.split_once("\nfailures:\n") {
        table.notes.push(format!("failures on {name}:{failures}"));
    }
    Ok(output.status.success())
}

impl Table {
    fn print(&self) {
        let width = self.cells.keys().map(String::len).max().unwrap_or(0);
        let row = |first: &str, cell: &dyn Fn(&'static str) -> &'static str| {
            let cells: String = self.headings.iter().map(|h| format!(" {:9}", cell(h))).collect();
            println!("{first:width$} {}", cells.trim_end());
        };
        row("check", &|heading| heading);
        for (check, cells) in &self.cells {
            row(check, &|heading| cells.get(heading).unwrap_or(&"-"));
        }
        println!();
        self.notes.iter().for_each(|note| println!("{note}"));
        let cells = || self.cells.values().flat_map(BTreeMap::values);
        let [passed, failed, skipped] =
            ["ok", "FAILED", "skipped"].map(|word| cells().filter(|&&cell| cell == word).count());
        println!("{passed} passed, {failed} failed, {skipped} skipped");
    }
}
