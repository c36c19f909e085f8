//! Servers on loopback, of three origins: workers, ae-net's examples, and Debian's packages.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail, ensure};

use crate::case::{Context, skip};
use crate::worker::{Process, Worker};

/// The backends that servers are compared on: each one's name as a contender, and in `AE_BACKEND`.
pub(crate) const BACKENDS: [(&str, &str); 2] = [("ae-epoll", "epoll"), ("ae-uring", "uring")];

/// A server that is listening. It is one process, which is killed when this is dropped.
pub(crate) struct Server {
    process: Process,
    pub(crate) port: u16,
    /// The server that this one passes its connections on to.
    upstream: Option<Box<Server>>,
}

impl Server {
    /// Starts a worker that says `ready PORT`.
    pub(crate) fn worker(command: &mut Command, cpu: usize) -> Result<Self> {
        let Worker { process, greeting, .. } = Worker::start(command, cpu)?;
        Ok(Self { process, port: greeting.parse()?, upstream: None })
    }

    /// Starts an example, whose first line has `listening on ADDRESS, backend NAME` in it.
    pub(crate) fn example(command: &mut Command, backend: &str, cpu: usize) -> Result<Self> {
        if backend == "uring" {
            ae_uring::EventLoop::<()>::new().map_err(skip)?;
        }
        command.env("AE_BACKEND", backend).stdin(Stdio::null()).stdout(Stdio::piped());
        let mut process = Process::spawn(command, cpu)?;
        let mut line = String::new();
        BufReader::new(process.0.stdout.as_mut().expect("it is piped")).read_line(&mut line)?;
        let parts = line.split_once("127.0.0.1:").and_then(|(_, rest)| rest.split_once(','));
        let (port, rest) = parts.with_context(|| format!("the example began with {line:?}"))?;
        ensure!(rest.contains(backend), "the example does not run on {backend}: {line:?}");
        Ok(Self { process, port: port.parse()?, upstream: None })
    }

    /// Starts Debian's server `name`, which cannot choose a port for itself. `configure` gets a free
    /// one, and gives the text of the configuration. The path of that is the last argument.
    pub(crate) fn packaged(
        cx: &Context,
        name: &str,
        args: &[&str],
        configure: impl FnOnce(u16) -> String,
    ) -> Result<Self> {
        let mut command = cx.program(name)?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let dir = folder(cx, name)?;
        let configuration = dir.join(name).with_extension("conf");
        std::fs::write(&configuration, configure(address.port()))?;
        command.args(args).arg(configuration).current_dir(dir);
        let mut process =
            Process::spawn(command.stdin(Stdio::null()).stdout(Stdio::null()), cx.cpu)?;
        let deadline = Instant::now() + Duration::from_secs(10);
        loop {
            std::thread::sleep(Duration::from_millis(10));
            if let Some(status) = process.0.try_wait()? {
                bail!("{name} ended at once ({status})");
            }
            match TcpStream::connect(address) {
                Ok(_) => return Ok(Self { process, port: address.port(), upstream: None }),
                Err(error) => ensure!(Instant::now() < deadline, "{name} does not listen: {error}"),
            }
        }
    }

    /// Keeps `upstream` running for as long as this one is.
    pub(crate) fn in_front_of(mut self, upstream: Self) -> Self {
        self.upstream = Some(upstream.into());
        self
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.0.id()
    }
}

/// A folder for the files of a server.
pub(crate) fn folder(cx: &Context, name: &str) -> Result<PathBuf> {
    let dir = cx.out.join("servers").join(name);
    std::fs::create_dir_all(&dir)?;
    Ok(dir)
}
