//! Runs the short examples as programs, on each backend.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use ae_auto::Auto;

#[path = "support/program.rs"]
mod program;

/// A running example, which is killed when dropped.
struct Example {
    child: Child,
    address: String,
}

impl Example {
    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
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
        if let Err(error) = Auto::named(backend) {
            io::stderr()
                .write_all(format!("SKIPPED {name} on {backend}: {error}\n").as_bytes())
                .unwrap();
            continue;
        }
        let mut command = Command::new(&program);
        let child = command.args(args).env("AE_BACKEND", backend).stdout(Stdio::piped()).spawn();
        let mut example = Example { child: child.unwrap(), address: String::new() };
        let mut line = String::new();
        BufReader::new(example.child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        example.address = line.split([' ', ',', '\n']).nth(2).unwrap().to_owned();
        check(&example);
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
        server.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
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
        assert_eq!(server.read(&mut [0]).unwrap(), 0, "the half-close is passed on");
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
fn the_barrier_example_logs_before_it_replies() {
    let log = format!("{}/barrier-{}.log", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    on_each_backend("ae-auto", "barrier", &[&log], |barrier| {
        let message = format!("for {}\n", barrier.child.id());
        assert_eq!(barrier.ask(&message), message);
        assert!(std::fs::read_to_string(&log).unwrap().ends_with(&message));
    });
    std::fs::remove_file(log).unwrap();
}
