//! Real programs with their own `ae.c`, beside the same objects linked with libae.
//!
//! The client and the server have a processor each, and talk over loopback. A client's gain shows
//! only while it is the bottleneck, so the share of the time that the server was busy is given too.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, ensure};

use crate::case::{Against, Better, Case, Contender, Context, Role, Session, Subject, skip};
use crate::usage::cpu_time;
use crate::worker::Process;

const REQUESTS: u64 = 10_000;

/// A backend of libae, or `None` for the stock build.
type Backend = Option<&'static str>;

pub(crate) fn cases() -> Vec<Case> {
    let client = |name, about| {
        Case::new(name, about).metric("rate", "requests/s", Better::Higher).metric(
            "server busy",
            "%",
            Better::Lower,
        )
    };
    let server = |name: &'static str| {
        Case::new(format!("{name}-server"), "GET on 50 connections from its stock benchmark")
            .metric("CPU", "ns/request", Better::Lower)
            .contenders(builds(move |cx, backend| Redis::start(cx, name, Side::Server, backend)))
            .target("CPU", Subject::Named("ae-epoll"), Against::FastestPeer, 1.02)
            .target("CPU", Subject::OurBest, Against::FastestPeer, 1.0)
            .rounds(30, 3)
    };
    vec![
        client("redis-benchmark", "GET on 50 connections to a stock server")
            .contenders(builds(|cx, backend| Redis::start(cx, "redis", Side::Client, backend)))
            .target("rate", Subject::Named("ae-uring"), Against::FastestPeer, 1.4)
            .rounds(40, 4),
        server("redis"),
        server("redis8"),
        server("valkey9"),
        // wrk cannot run for less than a second.
        client("wrk", "50 connections to the hello example")
            .contenders(builds(Wrk::start))
            .rounds(3, 1),
    ]
}

fn builds<S: Session + 'static>(
    start: impl Fn(&Context, Backend) -> Result<S> + Copy + 'static,
) -> [Contender; 3] {
    [
        Contender::new("ae-epoll", Role::Ours, move |cx| start(cx, Some("epoll"))),
        Contender::new("ae-uring", Role::Ours, move |cx| {
            ae_uring::EventLoop::<()>::new().map_err(skip)?;
            start(cx, Some("uring"))
        }),
        Contender::new("c-ae", Role::Peer, move |cx| start(cx, None)),
    ]
}

fn program(cx: &Context, name: &str) -> Result<Command> {
    if cx.cpu == cx.other_cpu {
        return Err(skip("the client and the server need a processor each"));
    }
    cx.program(name)
}

fn build(cx: &Context, name: &str, backend: Backend) -> Result<Command> {
    let tree = if backend.is_some() { "relinked" } else { "stock" };
    let mut command = program(cx, &format!("{tree}/{name}"))?;
    command.envs(backend.map(|backend| ("AE_BACKEND", backend)));
    Ok(command)
}

/// Runs a client to its end. Gives what it printed, and the server's processor time in seconds.
fn load(client: &mut Command, cpu: usize, server: &Process) -> Result<(String, f64)> {
    let before = cpu_time(server.0.id())?;
    // SAFETY: `alarm` may be called between fork and exec.
    unsafe {
        // A client that hangs must not hang the run. The alarm outlives the exec.
        client.pre_exec(|| {
            libc::alarm(60);
            Ok(())
        });
    }
    let mut process = Process::spawn(client.stdin(Stdio::null()).stdout(Stdio::piped()), cpu)?;
    let text = std::io::read_to_string(process.0.stdout.take().expect("it is piped"))?;
    let status = process.0.wait()?;
    ensure!(status.success(), "the client failed ({status}): {text}");
    Ok((text, (cpu_time(server.0.id())? - before) / 1e9))
}

/// Which of the two programs is measured. The other is stock.
#[derive(Clone, Copy)]
enum Side {
    Client,
    Server,
}

struct Redis {
    side: Side,
    server: Process,
    control: BufReader<TcpStream>,
    client: Command,
    client_cpu: usize,
    served: u64,
}

impl Redis {
    fn start(cx: &Context, name: &str, side: Side, backend: Backend) -> Result<Self> {
        let ((client_backend, client_cpu), (server_backend, server_cpu)) = match side {
            Side::Client => ((backend, cx.cpu), (None, cx.other_cpu)),
            Side::Server => ((None, cx.other_cpu), (backend, cx.cpu)),
        };
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let port = address.port().to_string();
        let mut client = build(cx, &format!("{name}-benchmark"), client_backend)?;
        client.args(["-h", "127.0.0.1", "-p", &port, "-c", "50", "-t", "get", "--csv", "-n"]);
        client.arg(REQUESTS.to_string());
        let mut server = build(cx, &format!("{name}-server"), server_backend)?;
        server.args(["--bind", "127.0.0.1", "--port", &port, "--save", "", "--dir"]).arg(&cx.out);
        let mut server = Process::spawn(server.stdout(Stdio::null()), server_cpu)?;
        let deadline = Instant::now() + Duration::from_secs(10);
        let control = loop {
            std::thread::sleep(Duration::from_millis(10));
            ensure!(server.0.try_wait()?.is_none(), "redis-server ended at once");
            match TcpStream::connect(address) {
                Ok(stream) => break stream,
                Err(error) => ensure!(Instant::now() < deadline, "no redis-server: {error}"),
            }
        };
        control.set_read_timeout(Some(Duration::from_secs(10)))?;
        let control = BufReader::new(control);
        let mut redis = Self { side, server, control, client, client_cpu, served: 0 };
        let pid = redis.info("process_id")?;
        ensure!(pid == redis.server.0.id().to_string(), "another server took port {port}");
        let api = redis.info("multiplexing_api")?;
        ensure!(api.contains(server_backend.unwrap_or("epoll")), "redis-server runs on {api}");
        Ok(redis)
    }

    fn info(&mut self, field: &str) -> Result<String> {
        self.control.get_mut().write_all(b"INFO\r\n")?;
        let mut head = String::new();
        self.control.read_line(&mut head)?;
        let mut body = vec![0; head.trim_start_matches('$').trim().parse::<usize>()? + 2];
        self.control.read_exact(&mut body)?;
        let body = String::from_utf8(body)?;
        let value = body.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("INFO has no {field}"))?.into())
    }
}

impl Session for Redis {
    fn slice(&mut self) -> Result<Vec<f64>> {
        let (text, busy) = load(&mut self.client, self.client_cpu, &self.server)?;
        let rate = text.lines().find_map(|line| line.strip_prefix("\"GET\",\"")?.split('"').next());
        let rate: f64 = rate.with_context(|| format!("no rate in {text:?}"))?.parse()?;
        // The key does not exist, so each request is a miss.
        let total: u64 = self.info("keyspace_misses")?.parse()?;
        let served = total - std::mem::replace(&mut self.served, total);
        ensure!(served >= REQUESTS, "the server saw {served} of {REQUESTS} requests");
        let each = busy / served as f64;
        Ok(match self.side {
            Side::Client => vec![rate, 100.0 * each * rate],
            Side::Server => vec![1e9 * each],
        })
    }
}

struct Wrk {
    server: Process,
    client: Command,
    client_cpu: usize,
}

impl Wrk {
    fn start(cx: &Context, backend: Backend) -> Result<Self> {
        let mut client = build(cx, "wrk", backend)?;
        let mut hello = program(cx, "hello")?;
        hello.arg("127.0.0.1:0").env_remove("AE_BACKEND").stdout(Stdio::piped());
        let mut server = Process::spawn(&mut hello, cx.other_cpu)?;
        let mut line = String::new();
        BufReader::new(server.0.stdout.as_mut().expect("it is piped")).read_line(&mut line)?;
        let port = line.split_once("127.0.0.1:").and_then(|(_, rest)| rest.split(',').next());
        let port: u16 = port.with_context(|| format!("hello began with {line:?}"))?.parse()?;
        client.args(["-t1", "-c50", "-d1s", &format!("http://127.0.0.1:{port}/")]);
        Ok(Self { server, client, client_cpu: cx.cpu })
    }
}

impl Session for Wrk {
    fn slice(&mut self) -> Result<Vec<f64>> {
        let (text, busy) = load(&mut self.client, self.client_cpu, &self.server)?;
        ensure!(!text.contains("Socket errors") && !text.contains("Non-2xx"), "wrk says: {text}");
        let number = |find: fn(&str) -> Option<&str>| {
            let found = text.lines().find_map(find).and_then(|word| word.trim().parse().ok());
            found.filter(|number: &f64| *number > 0.0).with_context(|| format!("wrk says: {text}"))
        };
        let rate = number(|line| line.strip_prefix("Requests/sec:"))?;
        let served = number(|line| Some(line.split_once(" requests in")?.0))?;
        Ok(vec![rate, 100.0 * busy / served * rate])
    }
}
