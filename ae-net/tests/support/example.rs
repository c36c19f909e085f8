//! Running an example as a program, on each backend.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{Shutdown, TcpStream};
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use ae_auto::Auto;

use crate::{program, skip};

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// A running example, which is killed when dropped.
pub(crate) struct Example {
    pub(crate) child: Child,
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
    pub(crate) fn line(&self) -> Option<String> {
        let line = self.output.recv_timeout(PATIENCE);
        assert_ne!(line, Err(RecvTimeoutError::Timeout));
        line.ok()
    }

    pub(crate) fn terminate(&self) {
        // SAFETY: the child has not been waited for, so the number is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as libc::pid_t, libc::SIGTERM) }, 0);
    }

    pub(crate) fn address(&self) -> &str {
        let rest = self.greeting.strip_prefix("listening on ").expect(&self.greeting);
        rest.split(',').next().unwrap()
    }

    pub(crate) fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(self.address()).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    pub(crate) fn ask(&self, request: &str) -> String {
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

pub(crate) fn on_each_backend(package: &str, name: &str, args: &[&str], check: impl Fn(&Example)) {
    let program = program::build(package, name);
    ae_testkit::__private::forgo_scarce_locked_memory();
    for backend in Auto::names() {
        match Auto::named(backend) {
            Ok(_) => check(&Example::start(&program, args, backend)),
            Err(error) => skip::skip_refused(&format!("{name} on {backend}"), error),
        }
    }
}
