//! The servers whose own test suites are run on libae.

use std::path::{Path, PathBuf};

use anyhow::ensure;
use xshell::Shell;

use super::build::{self, Trees};
use crate::debian;

/// The suite of Debian that has Redis 8 and Valkey 9.
const NEWER_SUITE: &str = "forky";

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Server {
    /// Redis 7.0, linked with libae in place of ae.o. This includes wrk and the replay.
    Redis7,
    /// Redis 8, built with libae's ae.c.
    Redis8,
    /// Valkey 9, built with libae's ae.c.
    Valkey9,
}

impl Server {
    pub(crate) const ALL: [Server; 3] = [Server::Redis7, Server::Redis8, Server::Valkey9];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Server::Redis7 => "redis7",
            Server::Redis8 => "redis8",
            Server::Valkey9 => "valkey9",
        }
    }

    /// What the names of its programs and of its configuration file begin with.
    pub(crate) fn prefix(self) -> &'static str {
        if self == Server::Valkey9 { "valkey" } else { "redis" }
    }

    /// One of its programs in a built tree, such as `server` or `cli`.
    pub(crate) fn program(self, tree: &Path, name: &str) -> PathBuf {
        tree.join(format!("src/{}-{name}", self.prefix()))
    }

    /// Whether an unpacked tree is this server's.
    pub(super) fn is_in(self, sh: &Shell, tree: &Path) -> bool {
        let version = sh.read_file(tree.join("src/version.h")).unwrap_or_default();
        let is_valkey = version.contains("VALKEY_VERSION");
        match self {
            Server::Redis7 => !is_valkey && version.contains("REDIS_VERSION \"7.0."),
            Server::Redis8 => !is_valkey && version.contains("REDIS_VERSION \"8."),
            Server::Valkey9 => version.contains("VALKEY_VERSION \"9."),
        }
    }

    /// Debian's tree of it.
    pub(crate) fn source(self, sh: &Shell) -> anyhow::Result<PathBuf> {
        let tree = match self {
            Server::Redis7 => debian::source(sh, "redis")?,
            _ => debian::source_in(sh, NEWER_SUITE, self.prefix())?,
        };
        let (shown, name) = (tree.display(), self.name());
        ensure!(
            self.is_in(sh, &tree),
            "{shown} is not {name}: give a tree of it with --source DIR"
        );
        Ok(tree)
    }

    pub(crate) fn build(self, sh: &Shell, source: &Path, libae: &Path) -> anyhow::Result<Trees> {
        match self {
            Server::Redis7 => build::redis(sh, source, libae),
            Server::Redis8 => build::redis_8(sh, source, libae),
            Server::Valkey9 => build::valkey(sh, source, libae),
        }
    }

    /// The flags that leave out tests which this build of it cannot run.
    pub(super) fn skipped_tests(self) -> &'static [&'static str] {
        match self {
            Server::Redis7 => &[],
            // These need the jemalloc that Debian removes from the tree. Without it they fill memory
            // for a quarter of an hour, and then fail or check nothing.
            Server::Redis8 | Server::Valkey9 => &["--skiptest", "/^Active [Dd]efrag"],
        }
    }

    /// The flags that make its tests start servers with I/O threads. Those of Redis 7.0 have no loop.
    pub(super) fn io_threads(self) -> Option<&'static [&'static str]> {
        match self {
            Server::Redis7 => None,
            // Redis's I/O threads spin while they are paused, so more of them than processors makes its
            // tests several times as slow. The test that is skipped hangs on the stock build too.
            Server::Redis8 => Some(&[
                "--config",
                "io-threads",
                "2",
                "--skiptest",
                "Timedout scripts and unblocked command",
            ]),
            // The stock build hangs in some of these tests of busy scripts, which ends their unit.
            Server::Valkey9 => Some(&["--io-threads", "--skiptest", "/[Tt]imedout"]),
        }
    }
}
