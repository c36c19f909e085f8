//! Running an example as a program, on each backend.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use ae_auto::Auto;

use crate::if_backend_is_allowed;

/// How long a test waits for an example.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A running example, which is killed when dropped.
#[derive(Debug)]
pub struct Example {
    /// The example's process.
    pub child: Child,
    output: Receiver<String>,
    /// The first line that the example printed.
    first_line: String,
}

impl Example {
    fn start(program: &str, args: &[&str], backend: &str) -> Example {
        let (reader, writer) = io::pipe().unwrap();
        let mut command = Command::new(program);
        command.args(args).env("AE_BACKEND", backend);
        let child = command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
        // `command` holds this process's copies of the pipe's write end, which would keep the
        // reader from seeing EOF.
        drop(command);
        let (lines, (sender, output)) = (BufReader::new(reader).lines(), mpsc::channel());
        thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let mut example = Example { child, output, first_line: String::new() };
        example.first_line = example.line().expect("it printed nothing");
        example
    }

    /// Returns the example's next line on stdout or stderr, or `None` once the example has exited.
    pub fn line(&self) -> Option<String> {
        let line = self.output.recv_timeout(PATIENCE);
        assert_ne!(line, Err(RecvTimeoutError::Timeout));
        line.ok()
    }

    /// Sends `SIGTERM` to the example.
    pub fn terminate(&self) {
        // SAFETY: the child has not been reaped, so its pid cannot have been reused.
        assert_eq!(unsafe { libc::kill(self.child.id() as libc::pid_t, libc::SIGTERM) }, 0);
    }

    /// Returns the address in the example's first line, which begins with `listening on`.
    pub fn address(&self) -> &str {
        let rest = self.first_line.strip_prefix("listening on ").expect(&self.first_line);
        rest.split(',').next().unwrap()
    }

    /// Opens a blocking connection to the example, with read and write timeouts.
    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.address()).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    /// Sends `request` on a new connection, shuts down writing, and returns the whole answer.
    pub fn ask(&self, request: &str) -> String {
        let mut stream = self.connect();
        stream.write_all(request.as_bytes()).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        io::read_to_string(stream).unwrap()
    }
}

impl Drop for Example {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Starts the example `name` on each backend in turn, and calls `check` once it has printed a line.
pub fn on_each_backend(name: &str, args: &[&str], check: impl Fn(&Example)) {
    let program = build(name);
    for backend in Auto::names() {
        let start = || check(&Example::start(&program, args, backend));
        if_backend_is_allowed(&format!("{name} on {backend}"), backend, start);
    }
}

/// Builds an example and returns the path of its executable. Cargo does not build examples when it
/// runs a single test target, so without this build a stale executable could be run.
pub fn build(name: &str) -> String {
    let mut cargo = Command::new(env!("CARGO"));
    // Cargo describes the running package in these variables. ring's build script watches them, so
    // passing them on would rebuild ring and all that depends on it.
    for (variable, _) in std::env::vars_os() {
        let prefixes = ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"];
        if prefixes.iter().any(|prefix| variable.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(variable);
        }
    }
    // The whole workspace is selected so that the dependencies have the features that CI built.
    cargo.args(["build", "--workspace", "--example", name]);
    cargo.arg("--message-format=json-render-diagnostics").current_dir(env!("CARGO_MANIFEST_DIR"));
    let built = cargo.output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let messages = String::from_utf8(built.stdout).unwrap();
    let (_, path) = messages.rsplit_once(r#""executable":""#).unwrap();
    path.split('"').next().unwrap().into()
}
