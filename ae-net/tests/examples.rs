//! Runs the short examples as programs, on each backend.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::net::UnixListener;
use std::process::{Child, Command};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use ae_auto::Auto;

#[path = "support/program.rs"]
mod program;
#[path = "support/skip.rs"]
mod skip;

const PATIENCE: Duration = Duration::from_secs(60);

/// A running example, which is killed when dropped.
struct Example {
    child: Child,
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
    fn line(&self) -> Option<String> {
        let line = self.output.recv_timeout(PATIENCE);
        assert_ne!(line, Err(RecvTimeoutError::Timeout));
        line.ok()
    }

    fn terminate(&self) {
        // SAFETY: the child has not been waited for, so the number is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as libc::pid_t, libc::SIGTERM) }, 0);
    }

    fn connect(&self) -> TcpStream {
        let address = self.greeting.strip_prefix("listening on ").expect(&self.greeting);
        let stream = TcpStream::connect(address.split(',').next().unwrap()).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    fn ask(&self, request: &str) -> String {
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

fn on_each_backend(package: &str, name: &str, args: &[&str], check: impl Fn(&Example)) {
    let program = program::build(package, name);
    for backend in Auto::names() {
        match Auto::named(backend) {
            Ok(_) => check(&Example::start(&program, args, backend)),
            Err(error) => skip::skip_refused(&format!("{name} on {backend}"), error),
        }
    }
}

/// `AE_PROXY_MIB` sets how much is sent.
#[test]
fn the_proxy_carries_a_fast_sender_to_a_slow_reader_in_bounded_memory() {
    let mib: u64 = std::env::var("AE_PROXY_MIB").map_or(48, |text| text.parse().unwrap());
    let base: Vec<u8> =
        (0..1u32 << 16).map(|n| (n.wrapping_mul(0x9e37_79b9) >> 24) as u8).collect();
    let block = |number: u64| [&number.to_le_bytes(), &base[8..]].concat();
    let target = TcpListener::bind("127.0.0.1:0").unwrap();
    let args = ["127.0.0.1:0", &target.local_addr().unwrap().to_string()];

    on_each_backend("ae-net", "proxy", &args, |proxy| {
        let mut client = proxy.connect();
        let (mut server, _) = target.accept().unwrap();
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        thread::scope(|scope| {
            scope.spawn(|| {
                (0..mib * 16).for_each(|number| client.write_all(&block(number)).unwrap());
                client.shutdown(Shutdown::Write).unwrap();
            });
            thread::sleep(Duration::from_millis(300));
            let mut got = vec![0; base.len()];
            for number in 0..mib * 16 {
                server.read_exact(&mut got).unwrap();
                assert!(got == block(number), "block {number} is damaged");
                thread::sleep(Duration::from_micros(300));
            }
        });
        assert_eq!(server.read_to_end(&mut Vec::new()).unwrap(), 0, "the half-close is passed on");
        server.write_all(b"thanks").unwrap();
        drop(server);
        assert_eq!(io::read_to_string(client).unwrap(), "thanks");

        if cfg!(target_os = "linux") {
            let status =
                std::fs::read_to_string(format!("/proc/{}/status", proxy.child.id())).unwrap();
            let peak = status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap();
            println!("{mib} MiB passed through a peak of {peak} KiB");
            assert!(peak.parse::<u32>().unwrap() < 24 << 10, "{peak} KiB");
        }
    });
}

#[test]
fn hello_answers_pipelined_requests() {
    on_each_backend("ae-net", "hello", &["127.0.0.1:0"], |hello| {
        for _ in 0..8 {
            let get = "GET / HTTP/1.1\r\nHost: here\r\n\r\n";
            let reply = hello.ask(&format!("{get}{get}POST / HTTP/1.1\r\n\r\n{get}"));
            assert_eq!(reply.matches("\r\n\r\nhello\n").count(), 2, "{reply}");
            assert!(reply.contains(" 405 "), "{reply}");
        }
    });
}

#[test]
fn hello_closes_only_when_asked() {
    on_each_backend("ae-net", "hello", &["127.0.0.1:0"], |hello| {
        for (head, answers) in [
            ("GET / HTTP/1.0", 1),
            ("GET / HTTP/1.1\r\nConnection: close", 1),
            ("GET / HTTP/1.1\r\nconnection:Close", 1),
            ("GET / HTTP/1.1\r\nConnection: keep-alive", 2),
            ("GET / HTTP/1.1\r\nUser-Agent: speaks HTTP/1.0", 2),
        ] {
            let reply = hello.ask(&format!("{head}\r\n\r\n").repeat(2));
            assert_eq!(reply.matches("hello\n").count(), answers, "{head}");
        }
    });
}

#[test]
fn the_barrier_example_logs_what_it_echoes() {
    let log = format!("{}/barrier-{}.log", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    on_each_backend("ae-auto", "barrier", &[&log], |barrier| {
        let message = format!("for {}\n", barrier.child.id());
        assert_eq!(barrier.ask(&message), message);
        assert!(std::fs::read_to_string(&log).unwrap().ends_with(&message));
    });
    std::fs::remove_file(log).unwrap();
}

#[test]
#[cfg(target_os = "linux")]
fn the_barrier_example_does_not_echo_what_it_cannot_log() {
    on_each_backend("ae-auto", "barrier", &["/dev/full"], |barrier| {
        assert_eq!(barrier.ask("lost\n"), "");
        assert!(std::iter::from_fn(|| barrier.line()).any(|line| line.contains("sync the log")));
    });
}

#[test]
fn chat_passes_lines_to_the_others_and_says_goodbye() {
    fn hears(mut client: &TcpStream, expected: &str) {
        let mut heard = vec![0; expected.len()];
        client.read_exact(&mut heard).unwrap();
        assert_eq!(String::from_utf8_lossy(&heard), expected);
    }

    on_each_backend("ae-net", "chat", &["127.0.0.1:0"], |chat| {
        let (mut ann, mut bob) = (chat.connect(), chat.connect());
        ann.write_all(b"ann\r\n").unwrap();
        hears(&ann, "Your name?\n* ann joined\n");
        bob.write_all(b"bob\nhello\nhalf a ").unwrap();
        hears(&bob, "Your name?\n* bob joined\n");
        hears(&ann, "* bob joined\nbob: hello\n");
        bob.write_all(b"line\n").unwrap();
        hears(&ann, "bob: half a line\n");
        bob.write_all(&[b'x'; 5000]).unwrap();
        hears(&ann, "* bob left\n");

        chat.terminate();
        assert_eq!(io::read_to_string(ann).unwrap(), "* closing\n");
        assert_eq!(chat.line(), None);
    });
}

#[test]
fn reconnect_backs_off_and_starts_afresh_after_a_success() {
    let path = std::env::temp_dir().join(format!("ae-reconnect-{}.sock", std::process::id()));
    on_each_backend("ae-net", "reconnect", &[path.to_str().unwrap()], |client| {
        for delay in ["next try in 100ms", "next try in 200ms"] {
            let line = client.line().unwrap();
            assert!(line.starts_with("cannot connect") && line.ends_with(delay), "{line}");
        }
        let server = UnixListener::bind(&path).unwrap();
        assert!((0..5).any(|_| client.line().unwrap() == "connected"));
        server.accept().unwrap().0.write_all(b"news\n").unwrap();
        assert_eq!(client.line().unwrap(), "> news");
        assert_eq!(client.line().unwrap(), "closed by the peer; next try in 100ms");
        assert_eq!(client.line().unwrap(), "connected");
        std::fs::remove_file(&path).unwrap();
    });
}

#[test]
fn the_supervisor_restarts_a_failure_and_passes_on_a_request_to_end() {
    let script = r#"
        if [ ! -e "$0-$PPID" ]; then touch "$0-$PPID"; printf 'first\nunfinished'; exit 3; fi
        rm "$0-$PPID"
        trap 'echo bye; exit 4' TERM
        echo second
        for _ in $(seq 600); do sleep 0.1; done
    "#;
    let marker = format!("{}/supervised", env!("CARGO_TARGET_TMPDIR"));
    on_each_backend("ae-auto", "supervisor", &["sh", "-c", script, &marker], |supervisor| {
        for expected in ["| first", "| unfinished", "ended with exit status: 3"] {
            assert_eq!(supervisor.line().unwrap(), expected);
        }
        assert!(supervisor.line().unwrap().starts_with("started process"));
        assert_eq!(supervisor.line().unwrap(), "| second");
        supervisor.terminate();
        let rest: Vec<_> = std::iter::from_fn(|| supervisor.line()).collect();
        assert_eq!(rest, ["got SIGTERM", "| bye", "ended with exit status: 4"]);
    });
}
