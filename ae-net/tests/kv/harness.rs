//! Starting servers, and a blocking client.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use test_support::{if_backend_is_allowed, test_name};

const PATIENCE: Duration = Duration::from_secs(30);

static PROGRAM: LazyLock<String> = LazyLock::new(|| test_support::example::build("kv"));

pub(crate) fn check(backend: &str, check: fn(&str)) {
    if_backend_is_allowed(&test_name(), backend, || check(backend));
}

pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A server, which is killed when dropped.
pub(crate) struct Kv {
    child: Child,
    pub(crate) address: SocketAddr,
}

impl Kv {
    pub(crate) fn start(backend: &str, flags: &[&str]) -> Kv {
        Kv::try_start("", backend, flags).unwrap()
    }

    /// Starts it after the shell commands in `setup`. If it exits, returns what it said.
    pub(crate) fn try_start(setup: &str, backend: &str, flags: &[&str]) -> Result<Kv, String> {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("{setup} exec \"$@\""), "sh", &PROGRAM, "--backend", backend]);
        shell.args(flags).args((!flags.contains(&"--port")).then_some("--port=0"));
        let mut child = shell.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let Some((address, rest)) = line.trim_start_matches("kv: listening on ").split_once(',')
        else {
            let output = child.wait_with_output().unwrap();
            assert!(!output.status.success());
            return Err(String::from_utf8(output.stderr).unwrap());
        };
        let kv = Kv { child, address: address.parse().unwrap() };
        assert!(kv.address.ip().is_loopback() && rest.contains(backend), "{line}");
        Ok(kv)
    }

    pub(crate) fn connect(&self) -> Client {
        let stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Client(BufReader::new(stream))
    }

    /// Sends `SIGKILL`, and returns what the server wrote to standard error.
    pub(crate) fn kill(mut self) -> String {
        self.child.kill().unwrap();
        io::read_to_string(self.child.stderr.take().unwrap()).unwrap()
    }

    pub(crate) fn signal(&self, signal: i32) {
        // SAFETY: `kill` takes no pointer. The child has not been reaped, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.child.id() as i32, signal) }, 0);
    }

    /// Waits for it to exit by itself.
    pub(crate) fn exit_code(mut self) -> Option<i32> {
        eventually("it has exited", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    pub(crate) fn resident_mib(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        let field = status.split_once("VmRSS:").unwrap().1.split_whitespace().next();
        field.unwrap().parse::<usize>().unwrap() >> 10
    }

    /// Processor time so far, in hundredths of a second.
    pub(crate) fn cpu_ticks(&self) -> u64 {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap()).sum()
    }
}

impl Drop for Kv {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(crate) struct Client(pub(crate) BufReader<TcpStream>);

impl Client {
    pub(crate) fn socket(&self) -> &TcpStream {
        self.0.get_ref()
    }

    pub(crate) fn send(&self, bytes: impl AsRef<[u8]>) {
        self.socket().write_all(bytes.as_ref()).unwrap();
    }

    /// A bulk's contents, or any other reply's first line. `None` once the server is gone.
    pub(crate) fn reply(&mut self) -> Option<String> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok()?;
        let line = line.strip_suffix("\r\n")?;
        let Some(Ok(length)) = line.strip_prefix('$').map(str::parse::<usize>) else {
            return Some(line.into());
        };
        let mut bulk = vec![0; length + 2];
        self.0.read_exact(&mut bulk).ok()?;
        assert_eq!(bulk.split_off(length), b"\r\n");
        Some(String::from_utf8(bulk).unwrap())
    }

    pub(crate) fn ask(&mut self, inline: &str) -> String {
        self.send(format!("{inline}\r\n"));
        self.reply().unwrap()
    }

    #[track_caller]
    pub(crate) fn expect(&mut self, dialogue: &[(&str, &str)]) {
        for (request, reply) in dialogue {
            assert_eq!(self.ask(request), *reply, "{request}");
        }
    }

    pub(crate) fn set(&mut self, key: &str, value: &str) {
        self.send(record(&["SET", key, value]));
        assert_eq!(self.reply().unwrap(), "+OK");
    }

    /// Everything up to an orderly close.
    pub(crate) fn rest(&mut self) -> String {
        io::read_to_string(&mut self.0).unwrap()
    }
}

pub(crate) fn record(words: &[&str]) -> String {
    let bulks = words.iter().map(|word| format!("${}\r\n{word}\r\n", word.len()));
    bulks.fold(format!("*{}\r\n", words.len()), |record, bulk| record + &bulk)
}

/// The path of a log, which is removed when dropped.
pub(crate) struct LogFile(pub(crate) String);

impl LogFile {
    pub(crate) fn new() -> LogFile {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let (pid, count) = (std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        LogFile(format!("{}/kv-{pid}-{count}.aof", env!("CARGO_TARGET_TMPDIR")))
    }

    pub(crate) fn flags(&self) -> [&str; 2] {
        ["--appendonly", &self.0]
    }
}

impl Drop for LogFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}
