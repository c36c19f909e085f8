//! Running an example as a program, on each backend.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use ae_auto::Auto;

use crate::with_backend;

/// How long a test waits for an example.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A running example, which is killed when dropped.
#[derive(Debug)]
pub struct Example {
    /// Its process.
    pub child: Child,
    output: Receiver<String>,
    /// The first line that it printed.
    greeting: String,
}

impl Example {
    fn start(program: &str, args: &[&str], backend: &str) -> Example {
        let (reader, writer) = io::pipe().unwrap();
        let mut command = Command::new(program);
        command.args(args).env("AE_BACKEND", backend);
        let child = command.stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
        // It holds this process's ends of the pipe.
        drop(command);
        let (lines, (sender, output)) = (BufReader::new(reader).lines(), mpsc::channel());
        thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let mut example = Example { child, output, greeting: String::new() };
        example.greeting = example.line().expect("it printed nothing");
        example
    }

    /// The next line that it prints on either stream, or `None` once it has exited.
    pub fn line(&self) -> Option<String> {
        let line = self.output.recv_timeout(PATIENCE);
        assert_ne!(line, Err(RecvTimeoutError::Timeout));
        line.ok()
    }

    /// Sends it `SIGTERM`.
    pub fn terminate(&self) {
        // SAFETY: the child has not been waited for, so the number is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as libc::pid_t, libc::SIGTERM) }, 0);
    }

    /// The address in its first line, which begins with `listening on`.
    pub fn address(&self) -> &str {
        let rest = self.greeting.strip_prefix("listening on ").expect(&self.greeting);
        rest.split(',').next().unwrap()
    }

    /// A blocking connection to it, with timeouts.
    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.address()).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    /// Sends `request` and the end of the stream, and returns the whole answer.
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
        let start = |_| check(&Example::start(&program, args, backend));
        with_backend(&format!("{name} on {backend}"), backend, start);
    }
}

/// Returns the path of an example's executable. Cargo does not build examples for a single test
/// target, so this asks for it, and a stale one is never run.
pub fn build(name: &str) -> String {
    let mut cargo = Command::new(env!("CARGO"));
    // The whole workspace is selected so that the dependencies have the features that CI built.
    cargo.args(["build", "--workspace", "--example", name]);
    cargo.arg("--message-format=json-render-diagnostics").current_dir(env!("CARGO_MANIFEST_DIR"));
    let built = cargo.output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let messages = String::from_utf8(built.stdout).unwrap();
    let (_, path) = messages.rsplit_once(r#""executable":""#).unwrap();
    path.split('"').next().unwrap().into()
}
