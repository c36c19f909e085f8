//! A server that echoes whole lines, and restarts on `SIGUSR2` without losing a byte or a client.
//!
//! ```text
//! cargo run --release --example handover -- --port 8080 --pid-file handover.pid
//! kill -USR2 $(cat handover.pid)
//! ```
//!
//! The old process starts a new copy, whose standard input is a Unix socket. They then take turns:
//!
//! 1. The new one says that it has started. The old one has been serving until now.
//! 2. The old one sends the listener and the connections, and keeps a copy of each.
//! 3. The new one adopts them, writes the pid file, and says so.
//! 4. The old one tells it to go on, and exits.
//!
//! The new process neither reads from a client nor writes to one before the last step. So after any
//! failure the old one can kill it, and adopt its own copies again.

use std::collections::HashSet;
use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::ManuallyDrop;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{self, Child, Command};
use std::time::Duration;
use std::{env, fs};

use ae_auto::{Backend, EventLoop, Signal};
use ae_net::{Conn, Detached, Listener, Net, Service};
use ae_task::Tasks;
use anyhow::{Context, Result, bail};
use clap::Parser;
use nix::errno::Errno;
use nix::sys::signal::{SIGUSR2, SigHandler, signal};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// Echoes lines, and hands over to a new copy on SIGUSR2. AE_BACKEND picks the multiplexer.
#[derive(Parser)]
struct Options {
    /// The port on 127.0.0.1, or 0 for any that is free
    #[arg(long)]
    port: u16,
    /// The file that names the process which is serving
    #[arg(long)]
    pid_file: PathBuf,
}

/// This environment variable tells a process that it is to take over.
const TAKE_OVER: &str = "AE_TAKE_OVER";
/// How long the old process waits for the new one at each step.
const PATIENCE: Duration = Duration::from_secs(5);

type Loop = EventLoop<Server>;

struct Server {
    listener: Listener,
    clients: HashSet<Conn>,
    pid_file: PathBuf,
    is_restarting: bool,
}

fn echo() -> Service<Server, Backend> {
    Service::<Server, Backend>::new()
        .pause_when_full(true)
        .on_open(|_, server, conn| _ = server.clients.insert(conn))
        .on_data(|el, _, conn, data| {
            let len = data.iter().rposition(|&byte| byte == b'\n').map_or(0, |last| last + 1);
            _ = el.write(conn, &data[..len]);
            len
        })
        .on_end(|el, _, conn, _| close_when_delivered(el, conn))
        .on_close(|_, server, conn, _| _ = server.clients.remove(&conn))
}

/// A closing connection cannot be detached, so a client that has half-closed is kept open for as long
/// as it is owed output.
fn close_when_delivered(el: &mut Loop, conn: Conn) {
    match el.unsent(conn) {
        Ok(0) => _ = el.close(conn),
        Ok(_) => {
            el.call_after(Duration::from_millis(20), move |el, _| close_when_delivered(el, conn));
        }
        Err(_) => {}
    }
}

/// The new process, which is killed when this is dropped.
struct Successor {
    child: Child,
    channel: UnixStream,
}

impl Drop for Successor {
    fn drop(&mut self) {
        _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Starts a new copy, and goes on serving until that has answered.
fn restart(el: &mut Loop) -> Result<()> {
    let (channel, theirs) = UnixStream::pair()?;
    channel.set_read_timeout(Some(PATIENCE))?;
    channel.set_write_timeout(Some(PATIENCE))?;
    // The name that started this process leads to the new file after an upgrade. `current_exe` may not.
    let mut args = env::args_os();
    let mut command = Command::new(args.next().context("the program has no name")?);
    command.args(args).env(TAKE_OVER, "1").stdin(OwnedFd::from(theirs));
    // The new process ignores the signal until it has a handler, because the default is to die.
    // SAFETY: `signal` is async-signal-safe, and installs no handler here.
    unsafe { command.pre_exec(|| Ok(signal(SIGUSR2, SigHandler::SigIgn).map(drop)?)) };
    let successor =
        Successor { child: command.spawn().context("cannot start the new copy")?, channel };
    el.spawn_blocking(
        move || (&successor.channel).read_exact(&mut [0]).map(|()| successor),
        |el, server, started| {
            let error = match started {
                Ok(Ok(successor)) => hand_over(el, server, successor),
                Ok(Err(error)) => anyhow::Error::new(error).context("the new copy did not answer"),
                Err(error) => error.into(),
            };
            server.is_restarting = false;
            report(error);
        },
    )?;
    Ok(())
}

fn report(error: anyhow::Error) {
    _ = writeln!(io::stderr(), "handover: the restart failed: {error:#}");
}

/// Returns only after a failure, when this process is serving again.
fn hand_over(el: &mut Loop, server: &mut Server, successor: Successor) -> anyhow::Error {
    // A connection that refuses has failed or is closing, and has nothing left to deliver.
    let clients: Vec<_> = server.clients.iter().filter_map(|&conn| el.detach(conn).ok()).collect();
    // This blocks the loop, so new clients wait in the listener's backlog.
    let Err(error) = send_all(el, server, &successor.channel, &clients) else { process::exit(0) };
    drop(successor);
    for result in [write_pid(&server.pid_file), adopt_all(el, clients)] {
        _ = result.map_err(report);
    }
    error
}

fn send_all(el: &Loop, server: &Server, mut to: &UnixStream, clients: &[Detached]) -> Result<()> {
    send_socket(to, el.listener_socket(server.listener)?)?;
    to.write_all(&clients.len().to_ne_bytes())?;
    for Detached { socket, input, output } in clients {
        send_socket(to, socket.as_fd())?;
        for bytes in [input, output] {
            to.write_all(&bytes.len().to_ne_bytes())?;
            to.write_all(bytes)?;
        }
    }
    to.read_exact(&mut [0]).context("the new copy did not take over")?;
    Ok(to.write_all(b"!")?)
}

fn take_over(el: &mut Loop, pid_file: &Path) -> Result<Listener> {
    let mut from = &UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
    from.write_all(b"!")?;
    let listener = el.adopt_listener(receive_socket(from)?, echo())?;
    let clients = (0..receive_len(from)?).map(|_| {
        let socket = receive_socket(from)?;
        Ok(Detached { socket, input: receive_bytes(from)?, output: receive_bytes(from)? })
    });
    adopt_all(el, clients.collect::<Result<_>>()?)?;
    write_pid(pid_file)?;
    from.write_all(b"!")?;
    from.read_exact(&mut [0]).context("the old process has gone")?;
    Ok(listener)
}

/// Adopts as many as it can. A client that has reset its connection meanwhile is no failure.
fn adopt_all(el: &mut Loop, clients: Vec<Detached>) -> Result<()> {
    let errors = clients.into_iter().filter_map(|client| el.adopt_detached(client, echo()).err());
    let errors: Vec<_> = errors.filter(|e| e.kind() != io::ErrorKind::NotConnected).collect();
    errors.into_iter().next().map_or(Ok(()), Err).context("cannot adopt a client")
}

/// A descriptor has to travel with at least one byte.
fn send_socket(to: &UnixStream, socket: BorrowedFd<'_>) -> Result<()> {
    let descriptors = [socket.as_raw_fd()];
    let (byte, rights) = ([IoSlice::new(b"!")], [ControlMessage::ScmRights(&descriptors)]);
    loop {
        match sendmsg::<()>(to.as_raw_fd(), &byte, &rights, MsgFlags::empty(), None) {
            Err(Errno::EINTR) => {}
            sent => return sent.map(drop).context("cannot send a socket"),
        }
    }
}

fn receive_socket(from: &UnixStream) -> Result<OwnedFd> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut byte = [IoSliceMut::new(&mut byte)];
    let rights = loop {
        match recvmsg::<()>(from.as_raw_fd(), &mut byte, Some(&mut space), MsgFlags::empty()) {
            Err(Errno::EINTR) => {}
            received => break received?.cmsgs()?.next(),
        }
    };
    let Some(ControlMessageOwned::ScmRights(fds)) = rights else { bail!("no socket was sent") };
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    let socket = unsafe { OwnedFd::from_raw_fd(*fds.first().context("no socket was sent")?) };
    // Unlike the original, the clone is close-on-exec, so it does not leak into the next copy.
    Ok(socket.try_clone()?)
}

fn receive_len(mut from: &UnixStream) -> io::Result<usize> {
    let mut len = [0; size_of::<usize>()];
    from.read_exact(&mut len).map(|()| usize::from_ne_bytes(len))
}

fn receive_bytes(mut from: &UnixStream) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; receive_len(from)?];
    from.read_exact(&mut bytes).map(|()| bytes)
}

/// Replaces the file by a rename, so that a reader never finds it empty.
fn write_pid(file: &Path) -> Result<()> {
    let mut draft = file.as_os_str().to_owned();
    draft.push(".new");
    fs::write(&draft, format!("{}\n", process::id()))
        .and_then(|()| fs::rename(&draft, file))
        .with_context(|| format!("cannot write {}", file.display()))
}

fn main() -> Result<()> {
    let Options { port, pid_file } = Options::parse();
    // Dropping the loop would reset connections, which the old process takes back if this one fails.
    let mut el = ManuallyDrop::new(Loop::new()?);
    // The handler is in place before the pid file invites a signal.
    el.on_signal(Signal::USR2, |el, server, _| {
        server.is_restarting = server.is_restarting || restart(el).map_err(report).is_ok();
    })?;
    let listener = if env::var_os(TAKE_OVER).is_some() {
        take_over(&mut el, &pid_file)?
    } else {
        let listener = el.listen(([127, 0, 0, 1], port), echo())?;
        write_pid(&pid_file)?;
        listener
    };
    // Unlike `println!`, this does not panic if whoever read the first copy's output has left.
    let (address, backend) = (el.listener_address(listener)?, el.backend_name());
    _ = writeln!(io::stdout(), "listening on {address}, backend {backend}");
    Ok(el.run(&mut Server { listener, clients: HashSet::new(), pid_file, is_restarting: false })?)
}
