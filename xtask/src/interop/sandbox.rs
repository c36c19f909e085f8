//! Namespaces for other projects' tests: only loopback, and no process left behind.

use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use xshell::{Shell, cmd};

/// The shell stays as process 1: it reaps orphans, and its exit ends all the others. Redis's tests
/// write a pid file in /run, so they get their own, unless that would hide the checkout.
const SET_UP: &str = r#"
    PATH=$PATH:/usr/sbin:/sbin
    ip link set lo up || exit
    case $PWD in /run/*) ;; *) mount -n -t tmpfs tmpfs /run || exit ;; esac
    timeout --foreground --signal=KILL "$@"
    exit $?
"#;

pub(super) struct Sandbox {
    is_root: bool,
}

impl Sandbox {
    /// Fails with the reason if this system does not allow the namespaces.
    pub(super) fn new(sh: &Shell) -> anyhow::Result<Self> {
        let sandbox = Self { is_root: cmd!(sh, "id -u").read()? == "0" };
        let tried = sandbox.command(60).arg("true").output().context("cannot run unshare")?;
        ensure!(tried.status.success(), "{}", String::from_utf8_lossy(&tried.stderr).trim());
        Ok(sandbox)
    }

    /// A command that runs its arguments in new namespaces, for at most `seconds`.
    pub(super) fn command(&self, seconds: u32) -> Command {
        let mut command = Command::new("unshare");
        if !self.is_root {
            command.arg("--map-root-user");
        }
        command.args(["--net", "--pid", "--fork", "--kill-child", "--mount-proc"]);
        command.args(["sh", "-c", SET_UP, "sh", &seconds.to_string()]).stdin(Stdio::null());
        command
    }
}
