//! Runs the example `handover` as a program, and restarts it while clients check every byte.

use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use nix::sys::signal::{SIGKILL, SIGUSR2, kill, killpg};
use nix::sys::wait::waitpid;
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};
use test_support::example::{PATIENCE, build};

test_support::suite!(crate::run:
    a_hundred_restarts_lose_nothing,
    a_failed_start_loses_nothing,
    a_storm_of_signals_kills_no_process,
);

static PROGRAM: LazyLock<String> = LazyLock::new(|| build("handover"));
/// Lines of many lengths, which are more than the kernel buffers for a client that does not read.
static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut text = test_support::pattern(6 << 20);
    text.push(b'\n');
    text
});
const MS: Duration = Duration::from_millis(1);

fn run(name: &str, backend: &str, test: fn(&Server)) {
    test_support::if_backend_is_allowed(name, backend, || test(&Server::start(name, backend)));
}

/// All the copies of the example. They form a process group, which is killed when this is dropped.
struct Server {
    first: Child,
    dir: PathBuf,
    output: Receiver<String>,
    address: SocketAddr,
}

impl Server {
    fn start(name: &str, backend: &str) -> Server {
        // Each copy outlives its parent, and not every container has an init that would reap it.
        #[cfg(target_os = "linux")]
        // SAFETY: the call takes no pointer.
        assert_eq!(unsafe { libc::prctl(libc::PR_SET_CHILD_SUBREAPER, 1 as libc::c_ulong) }, 0);
        let dir = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(format!(
            "{}-{}",
            name.replace("::", "-"),
            std::process::id()
        ));
        fs::create_dir_all(&dir).unwrap();
        symlink(&*PROGRAM, dir.join("program")).unwrap();
        let (reader, writer) = io::pipe().unwrap();
        let first = Command::new(dir.join("program"))
            .args(["--port", "0", "--pid-file", "pid"])
            .current_dir(&dir)
            .env("AE_BACKEND", backend)
            .process_group(0)
            .stdout(writer.try_clone().unwrap())
            .stderr(writer)
            .spawn()
            .unwrap();
        let (lines, (sender, output)) = (BufReader::new(reader).lines(), mpsc::channel());
        thread::spawn(move || lines.map_while(Result::ok).try_for_each(|line| sender.send(line)));
        let mut server = Server { first, dir, output, address: ([127, 0, 0, 1], 0).into() };
        let line = server.expect("listening on ");
        server.address = line.split([' ', ',']).nth(2).unwrap().parse().unwrap();
        assert_eq!(server.pid(), server.group());
        server
    }

    /// The first copy is not reaped before the drop, so no other group can get this id.
    fn group(&self) -> Pid {
        Pid::from_raw(self.first.id() as _)
    }

    /// This fails if the file is ever missing or partly written.
    fn pid(&self) -> Pid {
        let text = fs::read_to_string(self.dir.join("pid")).unwrap();
        Pid::from_raw(text.strip_suffix('\n').unwrap().parse().unwrap())
    }

    #[track_caller]
    fn expect(&self, start: &str) -> String {
        let line = self.output.recv_timeout(PATIENCE).unwrap();
        assert!(line.starts_with(start), "{line}");
        line
    }

    /// Calls `signal` until the file names another process. It is told whether the call is the first.
    fn restart_by(&self, signal: impl Fn(Pid, bool)) {
        let (old, start) = (self.pid(), Instant::now());
        signal(old, true);
        while self.pid() == old {
            assert!(start.elapsed() < PATIENCE, "{:?}", Vec::from_iter(self.output.try_iter()));
            signal(old, false);
            sleep(MS / 2);
        }
    }

    /// Sends one signal, and returns as soon as the file has changed.
    fn restart(&self) {
        self.restart_by(|old, is_first| {
            if is_first {
                kill(old, SIGUSR2).unwrap();
            }
        });
    }

    /// Kills the copy that is serving. The output then ends only if every other copy has exited.
    fn assert_one_is_left(&self) {
        kill(self.pid(), SIGKILL).unwrap();
        loop {
            match self.output.recv_timeout(PATIENCE) {
                Ok(line) => assert!(line.starts_with("listening on "), "{line}"),
                Err(error) => return assert_eq!(error, RecvTimeoutError::Disconnected),
            }
        }
    }

    /// Runs `restarts` while clients of every kind are at work.
    fn under_load(&self, restarts: impl FnOnce()) {
        struct SetOnDrop<'a>(&'a AtomicBool);
        impl Drop for SetOnDrop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Ordering::Relaxed);
            }
        }
        let (address, is_over) = (self.address, AtomicBool::new(false));
        let goes_on = || !is_over.load(Ordering::Relaxed);

        // These read nothing until the end. One has half a line, and one has sent all that the server
        // takes. The others have half-closed, with less and with more output than the kernel holds.
        let mut halfway = dial(address);
        halfway.write_all(b"half a ").unwrap();
        let stuffed = stuff(address, TEXT.len());
        let ended = [100_000, 300_000, 400_000].map(|len| stuff(address, len));
        ended.iter().for_each(|(client, _)| client.shutdown(Shutdown::Write).unwrap());

        thread::scope(|scope| {
            let _stop = SetOnDrop(&is_over);
            // These send pieces that end in the middle of a line, and read the echo after a while.
            for (piece, pause) in [(7, MS / 2), (900, MS), (5000, MS), (100_000, 30 * MS)] {
                scope.spawn(move || {
                    let (mut client, mut heard) = (dial(address), 0);
                    for sent in (piece..TEXT.len()).step_by(piece).take_while(|_| goes_on()) {
                        client.write_all(&TEXT[sent - piece..sent]).unwrap();
                        sleep(pause);
                        hear(&client, &lines(sent)[heard..]);
                        heard = lines(sent).len();
                    }
                    client.shutdown(Shutdown::Write).unwrap();
                    hear_end(&client, b"");
                });
            }
            // These keep connecting. One leaves with a reset, which must not fail a restart.
            for resets in [false, false, true] {
                scope.spawn(move || {
                    for len in (1000..2000).take_while(|_| goes_on()) {
                        let mut client = dial(address);
                        client.write_all(&TEXT[..len]).unwrap();
                        sleep(3 * MS);
                        if resets {
                            Socket::from(client).set_linger(Some(Duration::ZERO)).unwrap();
                        } else {
                            client.shutdown(Shutdown::Write).unwrap();
                            hear_end(&client, lines(len));
                        }
                    }
                });
            }
            restarts();
        });

        halfway.write_all(b"line\n").unwrap();
        hear(&halfway, b"half a line\n");
        stuffed.0.shutdown(Shutdown::Write).unwrap();
        for (client, sent) in ended.into_iter().chain([stuffed]) {
            hear_end(&client, lines(sent));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = killpg(self.group(), SIGKILL);
        _ = self.first.wait();
        let any_member = Pid::from_raw(-self.group().as_raw());
        while matches!(waitpid(any_member, None), Ok(_) | Err(nix::Error::EINTR)) {}
        _ = fs::remove_dir_all(&self.dir);
    }
}

/// The whole lines in the first `len` bytes of the text.
fn lines(len: usize) -> &'static [u8] {
    &TEXT[..TEXT[..len].iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1)]
}

/// A client that takes little before it has to read. Its small segments also keep the server's send
/// buffer small, so that output stays in the server's own queue.
fn dial(address: SocketAddr) -> TcpStream {
    let client = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    client.set_recv_buffer_size(16 << 10).unwrap();
    _ = client.set_tcp_mss(1400);
    client.set_tcp_nodelay(true).unwrap();
    client.connect(&address.into()).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.set_write_timeout(Some(PATIENCE)).unwrap();
    client.into()
}

/// Connects and sends the text, up to `len` bytes or until the server stops reading. Returns the count.
fn stuff(address: SocketAddr, len: usize) -> (TcpStream, usize) {
    let (mut client, mut sent) = (dial(address), 0);
    client.set_write_timeout(Some(100 * MS)).unwrap();
    while let Ok(count @ 1..) = client.write(&TEXT[sent..len]) {
        sent += count;
    }
    (client, sent)
}

#[track_caller]
fn hear(mut client: &TcpStream, expected: &[u8]) {
    let mut heard = vec![0; expected.len()];
    client.read_exact(&mut heard).unwrap();
    assert!(heard == expected, "the echo is damaged");
}

#[track_caller]
fn hear_end(mut client: &TcpStream, expected: &[u8]) {
    hear(client, expected);
    assert_eq!(client.read_to_end(&mut Vec::new()).unwrap(), 0, "the echo is too long");
}

fn a_hundred_restarts_lose_nothing(server: &Server) {
    server.under_load(|| (0..100).for_each(|_| server.restart()));
    server.assert_one_is_left();
}

fn a_failed_start_loses_nothing(server: &Server) {
    let program = server.dir.join("program");
    let fails = || {
        let old = server.pid();
        kill(old, SIGUSR2).unwrap();
        // The new copy may print why it has failed, and be killed in the middle of a line.
        loop {
            let line = server.output.recv_timeout(PATIENCE).unwrap();
            assert!(!line.starts_with("listening on "), "{line}");
            if line.contains("handover: the restart failed") {
                return assert_eq!(server.pid(), old);
            }
        }
    };
    server.under_load(|| {
        fs::remove_file(&program).unwrap();
        fails();
        for script in [
            "exit 1".into(),
            "exec sleep 60".into(),
            // This dies with a few sockets received.
            "printf ! >&0; exec dd bs=1 count=40 of=/dev/null 2>/dev/null".into(),
            // This has named itself in the file when it dies.
            "echo $$ >other; mv other pid; printf ! >&0".into(),
            // This is the real program, which adopts every client and then cannot write its file.
            format!("exec '{}' --port 0 --pid-file missing/pid", *PROGRAM),
        ] {
            fs::write(&program, format!("#!/bin/sh\n{script}\n")).unwrap();
            fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
            fails();
        }
        fs::remove_file(&program).and_then(|()| symlink(&*PROGRAM, &program)).unwrap();
        server.restart();
    });
    server.assert_one_is_left();
}

/// A signal to the group also reaches a new copy that has only just been started.
fn a_storm_of_signals_kills_no_process(server: &Server) {
    server.under_load(|| {
        (0..20).for_each(|_| server.restart_by(|_, _| killpg(server.group(), SIGUSR2).unwrap()));
    });
    server.output.try_iter().for_each(|line| assert!(line.starts_with("listening on "), "{line}"));
}
