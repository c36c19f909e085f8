//! A server at work on loopback.

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use xshell::{Shell, cmd};

use super::build::work_dir;
use super::servers::Server;

const PATIENCE: Duration = Duration::from_secs(60);

/// The server ends when this is dropped.
pub(super) struct Running {
    child: Child,
    cli: PathBuf,
    pub(super) port: String,
    pub(super) log: PathBuf,
}

impl Running {
    pub(super) fn start(
        sh: &Shell,
        server: Server,
        tree: &Path,
        backend: &str,
        flags: &[&str],
    ) -> anyhow::Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port().to_string();
        let log = work_dir().join(format!("{}.log", server.name()));
        sh.remove_path(&log)?;
        let child = Command::new(server.program(tree, "server"))
            .args(["--bind", "127.0.0.1", "--port", &port, "--save", "", "--logfile"])
            .arg(&log)
            .args(flags)
            .current_dir(work_dir())
            .env("AE_BACKEND", backend)
            // The crash report's memory test scrambles glibc's rseq area too. If the server is
            // preempted just then the kernel kills it, stock or not.
            .env("GLIBC_TUNABLES", "glibc.pthread.rseq=0")
            .stdin(Stdio::null())
            .spawn()?;
        let mut running = Self { child, cli: server.program(tree, "cli"), port, log };
        let deadline = Instant::now() + PATIENCE;
        // The log is read, and not the port tried, as someone else may have taken the port.
        loop {
            let said = sh.read_file(&running.log).unwrap_or_default();
            if said.contains("Ready to accept connections") {
                return Ok(running);
            }
            if running.child.try_wait()?.is_some() || Instant::now() > deadline {
                bail!("{} did not start on {backend}:\n{said}", server.name());
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    pub(super) fn ask(&self, sh: &Shell, words: &[&str]) -> anyhow::Result<String> {
        let Self { cli, port, .. } = self;
        Ok(cmd!(sh, "timeout 60 {cli} -h 127.0.0.1 -p {port} {words...}").ignore_stderr().read()?)
    }

    pub(super) fn info(&self, sh: &Shell, field: &str) -> anyhow::Result<String> {
        let info = self.ask(sh, &["info", "server"])?;
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("INFO has no {field}"))?.into())
    }

    pub(super) fn wait(&mut self) -> anyhow::Result<ExitStatus> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            if let Some(status) = self.child.try_wait()? {
                return Ok(status);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
        bail!("the server is still running after {PATIENCE:?}: see {}", self.log.display())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Either fails only if it has ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
