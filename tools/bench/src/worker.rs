//! Worker processes, from both ends.
//!
//! A worker sets up and prints `ready`, which more words may follow, or prints `skip REASON` and
//! exits. For each line on its standard input it then runs one slice, verifies it, and prints its
//! figures on one line. If the work was wrong it says so on standard error and exits. `c/bench.h`
//! is the same for C.

use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, bail, ensure};

use crate::case::{Session, Skip, skip};

/// The first argument of this binary when it is a worker.
pub(crate) const FLAG: &str = "--worker";

/// How long a worker may take over one answer.
const PATIENCE_MS: i32 = 60_000;

/// This binary as a worker of `family`. Add its arguments.
pub(crate) fn rust(family: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args([FLAG, family]);
    Ok(command)
}

/// In a worker that could not set up: tells the runner of a [`Skip`], and gives any other error back.
pub(crate) fn report_skip(error: anyhow::Error) -> Result<()> {
    println!("skip {}", error.downcast::<Skip>()?);
    Ok(())
}

/// In a worker that is set up: says `ready`, and runs `slice` whenever the runner asks.
pub(crate) fn serve(mut slice: impl FnMut() -> Result<Vec<f64>>) -> Result<()> {
    println!("ready");
    for line in io::stdin().lines() {
        line?;
        let figures: Vec<_> = slice()?.iter().map(f64::to_string).collect();
        println!("{}", figures.join(" "));
    }
    Ok(())
}

/// Keeps the calling thread on one processor.
pub(crate) fn pin(cpu: usize) -> io::Result<()> {
    // SAFETY: all zeroes is the empty set, `CPU_SET` checks its index, and the size is the set's.
    let result = unsafe {
        let mut set: libc::cpu_set_t = std::mem::zeroed();
        libc::CPU_SET(cpu, &mut set);
        libc::sched_setaffinity(0, size_of_val(&set), &set)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// A pinned child process, which is killed when this is dropped or the runner dies.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    pub(crate) fn spawn(command: &mut Command, cpu: usize) -> Result<Self> {
        // SAFETY: the closure only makes system calls, which is allowed between fork and exec.
        unsafe {
            command.pre_exec(move || {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                pin(cpu)
            });
        }
        Ok(Self(command.spawn().with_context(|| format!("cannot start {command:?}"))?))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// The runner's end of a worker.
pub(crate) struct Worker {
    pub(crate) process: Process,
    /// What followed `ready`, such as a server's port.
    pub(crate) greeting: String,
    output: BufReader<ChildStdout>,
}

impl Worker {
    /// Starts it on `cpu`, and waits until it is ready.
    pub(crate) fn start(command: &mut Command, cpu: usize) -> Result<Self> {
        let mut process =
            Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()), cpu)?;
        let output = BufReader::new(process.0.stdout.take().expect("it is piped"));
        let mut worker = Self { process, greeting: String::new(), output };
        let line = worker.line()?;
        match line.split_once(' ').unwrap_or((&line, "")) {
            ("ready", rest) => worker.greeting = rest.into(),
            ("skip", reason) => return Err(skip(reason)),
            _ => bail!("the worker began with {line:?}"),
        }
        Ok(worker)
    }

    fn line(&mut self) -> Result<String> {
        if self.output.buffer().is_empty() {
            let fd = self.output.get_ref().as_raw_fd();
            let mut entry = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
            // SAFETY: the pointer is to one entry.
            let ready = unsafe { libc::poll(&mut entry, 1, PATIENCE_MS) };
            ensure!(ready > 0, "the worker gave no answer in {PATIENCE_MS} ms");
        }
        let mut line = String::new();
        if self.output.read_line(&mut line)? == 0 {
            bail!("the worker ended early ({})", self.process.0.wait()?);
        }
        Ok(line.trim().into())
    }
}

impl Session for Worker {
    fn slice(&mut self) -> Result<Vec<f64>> {
        self.process.0.stdin.as_ref().expect("it is piped").write_all(b"\n")?;
        let line = self.line()?;
        let figures: Result<_, _> = line.split_whitespace().map(str::parse).collect();
        figures.with_context(|| format!("the worker answered {line:?}"))
    }
}
