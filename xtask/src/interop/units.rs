//! The units of a server's test suites, and running one of them.

use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use xshell::{Shell, cmd};

use super::build::{Trees, work_dir};
use super::outcome::Outcome;
use super::sandbox::Sandbox;
use super::servers::Server;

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
/// How long a unit may go without any result.
const SECONDS_PER_TEST: &str = "300";

/// The name of the build that keeps C ae. The others go by their backend.
pub(super) const STOCK: &str = "stock";

/// Units that also run over TLS, on the servers that are built with it.
const OVER_TLS: [&str; 4] = ["unit/tls", "unit/networking", "unit/protocol", "unit/pubsub"];

pub(super) struct Unit {
    /// The script that it belongs to, such as `runtest-moduleapi`.
    pub(super) suite: &'static str,
    pub(super) name: String,
    /// The flags that give its servers I/O threads, or none.
    io_threads: &'static [&'static str],
    tls: bool,
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let threads = if self.io_threads.is_empty() { "" } else { "+io-threads" };
        write!(f, "{}{threads}{}", self.name, if self.tls { "+tls" } else { "" })
    }
}

/// The units that the options ask for. Sentinel's are never among them.
pub(super) fn list(
    sh: &Shell,
    server: Server,
    tree: &Path,
    options: &super::Options,
) -> anyhow::Result<Vec<Unit>> {
    let _dir = sh.push_dir(tree);
    let listed = cmd!(sh, "./runtest --list-tests").read()?;
    let mut names: Vec<_> = listed.lines().map(|name| ("runtest", name.to_owned())).collect();
    let mut folders = vec![("runtest-moduleapi", "tests/unit/moduleapi", "unit/moduleapi/")];
    if options.cluster && server == Server::Redis7 {
        folders.push(("runtest-cluster", "tests/cluster/tests", ""));
    }
    for (suite, folder, prefix) in folders {
        let mut files = sh.read_dir(folder)?;
        files.retain(|file| file.extension().is_some_and(|end| end == "tcl"));
        ensure!(!files.is_empty(), "found no unit of {suite}");
        let stems = files.iter().filter_map(|file| file.file_stem());
        names.extend(stems.map(|stem| (suite, format!("{prefix}{}", stem.display()))));
    }
    let mut wanted: Vec<&str> = options.unit.iter().map(String::as_str).collect();
    if options.quick {
        wanted.extend(QUICK);
    }
    for name in &wanted {
        let exists = names.iter().any(|(_, other)| other == name);
        ensure!(exists, "{} has no test unit {name}: choose a server with --server", server.name());
    }
    if !wanted.is_empty() {
        let all_cluster = |suite| options.unit.is_empty() && suite == "runtest-cluster";
        names.retain(|(suite, name)| wanted.contains(&&**name) || all_cluster(*suite));
    }
    // The slow ones first, so that none is left running alone at the end.
    names.sort_by_key(|(_, name)| !name.starts_with("integration/"));

    let mut units = Vec::new();
    for (suite, name) in names {
        let over_tls = server != Server::Redis7 && OVER_TLS.contains(&&*name);
        for io_threads in [&[][..]].into_iter().chain(server.io_threads()) {
            for tls in [false].into_iter().chain(over_tls.then_some(true)) {
                units.push(Unit { suite, name: name.clone(), io_threads, tls });
            }
        }
    }
    Ok(units)
}

pub(super) struct Runner<'a> {
    pub(super) sandbox: &'a Sandbox,
    pub(super) server: Server,
    pub(super) trees: &'a Trees,
    /// A library to preload into every build, stock included.
    pub(super) preload: Option<PathBuf>,
}

impl Runner<'_> {
    pub(super) fn log(&self, build: &str, unit: &Unit, attempt: usize) -> PathBuf {
        let (server, unit) = (self.server.name(), unit.to_string().replace('/', "-"));
        work_dir().join(format!("logs/{server}/{build}/{unit}.{attempt}.log"))
    }

    /// Runs a unit in a folder and namespaces of its own.
    pub(super) fn run(&self, build: &str, unit: &Unit, attempt: usize) -> anyhow::Result<Outcome> {
        let log = self.log(build, unit, attempt);
        let sh = Shell::new()?;
        let tree = if build == STOCK { &self.trees.stock } else { &self.trees.relinked };
        // Short, because the tests put Unix sockets several folders below it.
        let name = super::build::fingerprint(&log);
        let dir = work_dir().join(&name[..6]);
        sh.remove_path(&dir)?;
        sh.create_dir(&dir)?;
        cmd!(sh, "cp -al {tree}/tests {dir}").quiet().run()?;
        let settings = format!("{}.conf", self.server.prefix());
        for shared in ["src", "utils", &settings, "runtest", "runtest-cluster"] {
            std::os::unix::fs::symlink(tree.join(shared), dir.join(shared))?;
        }
        let mut command = self.sandbox.command(SECONDS_PER_UNIT);
        if unit.suite == "runtest-cluster" {
            command.args(["./runtest-cluster", "--single", &unit.name]);
        } else {
            command.args(["./runtest", "--durable", "--dump-logs", "--clients", "1"]);
            command.args(["--timeout", SECONDS_PER_TEST]).args(self.server.skipped_tests());
            command.args(["--single", &unit.name]).args(unit.io_threads);
            command.args(unit.tls.then_some("--tls"));
        }
        sh.write_file(&log, "")?;
        let file = File::options().append(true).open(&log)?;
        command.current_dir(&dir).env("TERM", "dumb").env("AE_BACKEND", build);
        command.envs(self.preload.iter().map(|library| ("LD_PRELOAD", library)));
        // The log says more than the exit status does.
        command.stdout(file.try_clone()?).stderr(file).status()?;
        sh.remove_path(&dir)?;
        Ok(Outcome::parse(&String::from_utf8_lossy(&std::fs::read(&log)?)))
    }
}
