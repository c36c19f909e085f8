//! A process supervisor: it runs a command, prefixes each line of the command's output, and
//! restarts the command if it fails. On `SIGINT` or `SIGTERM` the supervisor sends the command
//! `SIGTERM`, and `SIGKILL` five seconds later if the command is still running.
//!
//! ```text
//! cargo run --example supervisor -- sh -c 'date; sleep 1; exit 1'
//! ```

use std::error::Error;
use std::ffi::OsString;
use std::io::{self, PipeReader, Read};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use ae_auto::{ChildId, EventLoop, Io, Mask, Signal, set_nonblocking};

const RESTART_DELAY: Duration = Duration::from_millis(250);
const GRACE: Duration = Duration::from_secs(5);
/// The capacity of a pipe, and the length at which an unfinished line is printed anyway.
const CHUNK: usize = 64 << 10;

type Loop = EventLoop<Supervisor>;
type Outcome = Result<(), Box<dyn Error>>;

struct Supervisor {
    program: OsString,
    args: Vec<OsString>,
    running: Option<ChildId>,
    /// Output that is not a complete line yet.
    unprinted: Vec<u8>,
    stopping: bool,
    outcome: Outcome,
}

impl Supervisor {
    /// Runs `step`, and stops the supervisor if it fails. A handler cannot return an error, so the
    /// error is stored for `main`.
    fn run_step(&mut self, el: &mut Loop, step: impl FnOnce(&mut Self, &mut Loop) -> Outcome) {
        if let Err(error) = step(self, el) {
            self.outcome = Err(error);
            self.stop(el);
        }
    }

    fn start(&mut self, el: &mut Loop) -> Outcome {
        let (pipe, output) = io::pipe()?;
        set_nonblocking(&pipe, true)?;
        let pipe = el.add(pipe)?;
        el.on_readable(pipe, move |el, this, _| this.run_step(el, |this, el| this.read(el, pipe)))?;
        let child = Command::new(&self.program).args(&self.args).stdout(output).spawn()?;
        println!("started process {}", child.id());
        let watched = el.on_child_exit(child, move |el, this, status| {
            this.running = None;
            this.run_step(el, |this, el| this.exited(el, pipe, status?));
        });
        // The error holds the child. Kill the child, because dropping it would leave it running
        // with no supervisor.
        self.running = Some(watched.map_err(|refusal| {
            let (error, mut child) = refusal.into_parts();
            _ = child.kill().and_then(|()| child.wait());
            error
        })?);
        Ok(())
    }

    fn read(&mut self, el: &mut Loop, pipe: Io<PipeReader>) -> Outcome {
        match (&el[pipe]).take(CHUNK as u64).read_to_end(&mut self.unprinted) {
            // A pipe stays readable at end of file, so stop watching it or the loop would spin.
            Ok(0) => el.disable(pipe, Mask::READABLE)?,
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error.into()),
            _ => {}
        }
        let lines = self.unprinted.iter().rposition(|&byte| byte == b'\n').map_or(0, |end| end + 1);
        let too_long = self.unprinted.len() - lines >= CHUNK;
        self.print(if too_long { self.unprinted.len() } else { lines });
        Ok(())
    }

    fn print(&mut self, bytes: usize) {
        for line in String::from_utf8_lossy(self.unprinted.drain(..bytes).as_slice()).lines() {
            println!("| {line}");
        }
    }

    fn exited(&mut self, el: &mut Loop, pipe: Io<PipeReader>, status: ExitStatus) -> Outcome {
        // The command's final output may still be in the pipe.
        self.read(el, pipe)?;
        self.print(self.unprinted.len());
        el.remove(pipe)?;
        println!("ended with {status}");
        if self.stopping || status.success() {
            el.stop();
        } else {
            el.call_after(RESTART_DELAY, |el, this| {
                if !this.stopping {
                    this.run_step(el, Self::start);
                }
            });
        }
        Ok(())
    }

    fn stop(&mut self, el: &mut Loop) {
        self.stopping = true;
        let Some(child) = self.running else { return el.stop() };
        // Once the child has exited its key is stale, so neither signal can reach another process.
        _ = el.signal_child(child, Signal::TERM);
        el.call_after(GRACE, move |el, _| _ = el.signal_child(child, Signal::KILL));
    }
}

fn main() -> Outcome {
    let mut args = std::env::args_os().skip(1);
    let program = args.next().ok_or("usage: supervisor PROGRAM [ARGUMENT...]")?;

    let mut el = Loop::new()?;
    for signal in [Signal::INT, Signal::TERM] {
        el.on_signal(signal, |el, supervisor, signal| {
            println!("got {signal}");
            supervisor.stop(el);
        })?;
    }
    let mut supervisor = Supervisor {
        program,
        args: args.collect(),
        running: None,
        unprinted: vec![],
        stopping: false,
        outcome: Ok(()),
    };
    supervisor.start(&mut el)?;
    el.run(&mut supervisor)?;
    supervisor.outcome
}
