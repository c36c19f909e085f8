//! The units of Redis's test suites, and running one of them.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use xshell::{Shell, cmd};

use super::build::{Trees, work_dir};
use super::outcome::Outcome;
use super::sandbox::Sandbox;

/// Units that lean on the loop, and whose results do not depend on the machine's load.
const QUICK: [&str; 10] = [
    "unit/scripting",
    "unit/networking",
    "unit/protocol",
    "unit/shutdown",
    "unit/limits",
    "unit/pause",
    "unit/quit",
    "unit/moduleapi/eventloop",
    "unit/moduleapi/timer",
    "unit/moduleapi/blockonkeys",
];

/// The longest unit takes a few minutes.
const SECONDS_PER_UNIT: u32 = 1200;

/// The name of the build that keeps C ae. The others go by their backend.
pub(super) const STOCK: &str = "stock";

pub(super) struct Unit {
    /// The script that it belongs to, such as `runtest-moduleapi`.
    pub(super) suite: &'static str,
    pub(super) name: String,
}

/// The units that the options ask for. Sentinel's are never among them.
pub(super) fn list(sh: &Shell, tree: &Path, options: &super::Options) -> anyhow::Result<Vec<Unit>> {
    let _dir = sh.push_dir(tree);
    let mut units = Vec::new();
    let mut add = |suite, name: &str| units.push(Unit { suite, name: name.into() });
    cmd!(sh, "./runtest --list-tests").read()?.lines().for_each(|name| add("runtest", name));
    let script = sh.read_file("runtest-moduleapi")?;
    for word in script.split_whitespace().filter(|word| word.starts_with("unit/")) {
        add("runtest-moduleapi", word);
    }
    if options.cluster {
        for file in sh.read_dir("tests/cluster/tests")?.iter().filter(|file| file.is_file()) {
            add("runtest-cluster", &file.file_stem().unwrap_or_default().to_string_lossy());
        }
    }
    let cluster = options.cluster.then_some("runtest-cluster");
    for suite in ["runtest", "runtest-moduleapi"].into_iter().chain(cluster) {
        ensure!(units.iter().any(|unit| unit.suite == suite), "found no unit of {suite}");
    }
    let mut wanted: Vec<&str> = options.unit.iter().map(String::as_str).collect();
    if options.quick {
        wanted.extend(QUICK);
    }
    for name in &wanted {
        ensure!(units.iter().any(|unit| unit.name == *name), "Redis has no test unit {name}");
    }
    if !wanted.is_empty() {
        let all_cluster = |unit: &Unit| options.unit.is_empty() && unit.suite == "runtest-cluster";
        units.retain(|unit| wanted.contains(&&*unit.name) || all_cluster(unit));
    }
    // The slow ones first, so that none is left running alone at the end.
    units.sort_by_key(|unit| !unit.name.starts_with("integration/repl"));
    Ok(units)
}

pub(super) struct Runner<'a> {
    pub(super) sandbox: &'a Sandbox,
    pub(super) redis: &'a Trees,
}

impl Runner<'_> {
    /// Stock's logs live in its tree, so they last exactly as long as that build.
    pub(super) fn log(&self, build: &str, unit: &Unit, attempt: usize) -> PathBuf {
        let home = if build == STOCK { self.redis.stock.clone() } else { work_dir() };
        home.join(format!("logs/{build}/{}.{attempt}.log", unit.name.replace('/', "-")))
    }

    /// Runs a unit in a folder and namespaces of its own.
    ///
    /// Stock's first attempt is kept for later runs, but only if it is clean: a test that flaked
    /// there would go unjudged on libae for as long as the log lasted.
    pub(super) fn run(&self, build: &str, unit: &Unit, attempt: usize) -> anyhow::Result<Outcome> {
        let log = self.log(build, unit, attempt);
        let read =
            || std::fs::read(&log).map(|text| Outcome::parse(&String::from_utf8_lossy(&text)));
        if (build, attempt) == (STOCK, 0)
            && let Ok(cached) = read()
            && cached.finished()
            && cached.failures == 0
        {
            return Ok(cached);
        }
        let sh = Shell::new()?;
        let tree = if build == STOCK { &self.redis.stock } else { &self.redis.relinked };
        // Short, because the tests put Unix sockets several folders below it.
        let name = super::build::fingerprint(&log);
        let dir = work_dir().join(&name[..6]);
        sh.remove_path(&dir)?;
        sh.create_dir(&dir)?;
        cmd!(sh, "cp -al {tree}/tests {dir}").quiet().run()?;
        for shared in ["src", "utils", "redis.conf", "runtest", "runtest-cluster"] {
            std::os::unix::fs::symlink(tree.join(shared), dir.join(shared))?;
        }
        let mut command = self.sandbox.command(SECONDS_PER_UNIT);
        if unit.suite == "runtest-cluster" {
            command.args(["./runtest-cluster", "--single", &unit.name]);
        } else {
            command.args(["./runtest", "--durable", "--dump-logs", "--clients", "1"]);
            command.args(["--single", &unit.name]);
        }
        sh.write_file(&log, "")?;
        let file = File::options().append(true).open(&log)?;
        command.current_dir(&dir).env("TERM", "dumb").env("AE_BACKEND", build);
        // The log says more than the exit status does.
        command.stdout(file.try_clone()?).stderr(file).status()?;
        sh.remove_path(&dir)?;
        Ok(read()?)
    }
}
