//! The bare loop with the barrier, as Redis uses it: no reply leaves before the log is on disk.
//!
//! ```text
//! cargo run --example barrier -- /tmp/barrier.log
//! ```
//!
//! Connect to the address that it prints, with `nc` say. Whatever you send comes back once it has
//! been synced to the log. One sync per turn covers every client.
//!
//! A real server also has to cope with idle clients and with running out of descriptors, which is
//! what `ae-net` is for.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};

use ae_auto::{EventLoop, Io, Mask};

/// Reading from a client pauses while this many bytes of its reply are unsent.
const MAX_REPLY: usize = 1 << 20;

type Loop = EventLoop<Log>;

struct Log {
    file: File,
    unsynced: Vec<u8>,
}

/// The loop can own anything that has a descriptor.
struct Client {
    stream: TcpStream,
    reply: RefCell<Vec<u8>>,
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

fn main() -> io::Result<()> {
    let path = std::env::args_os().nth(1).ok_or_else(|| io::Error::other("usage: barrier LOG"))?;
    let file = File::options().create(true).append(true).open(path)?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    println!("listening on {}", listener.local_addr()?);

    let mut el = Loop::new()?;
    let listener = el.add(listener)?;
    el.on_readable(listener, |el, _, event| match accept(el, event.io()) {
        // Readiness can be spurious, so `WouldBlock` is no failure.
        Err(error) if error.kind() != ErrorKind::WouldBlock => eprintln!("cannot accept: {error}"),
        _ => {}
    })?;
    el.before_sleep(|_, log| {
        if !log.unsynced.is_empty() {
            // Panic on failure: that ends the turn before a write handler can acknowledge data that
            // is not on disk.
            log.file
                .write_all(&log.unsynced)
                .and_then(|()| log.file.sync_data())
                .expect("sync the log");
            log.unsynced.clear();
        }
    });
    Ok(el.run(&mut Log { file, unsynced: Vec::new() })?)
}

fn accept(el: &mut Loop, listener: Io<TcpListener>) -> io::Result<()> {
    let (stream, _) = el[listener].accept()?;
    stream.set_nonblocking(true)?;
    let client = el.add(Client { stream, reply: RefCell::default() })?;
    // Remove the client if watching fails, or the loop would keep it open for ever.
    watch(el, client).inspect_err(|_| _ = el.remove(client))
}

fn watch(el: &mut Loop, client: Io<Client>) -> io::Result<()> {
    el.on_readable(client, |el, log, event| {
        let result = read(el, log, event.io());
        close_on_error(el, event.io(), result);
    })?;
    el.on_writable(client, |el, _, event| {
        let result = write(el, event.io());
        close_on_error(el, event.io(), result);
    })?;
    Ok(el.disable(client, Mask::WRITABLE)?)
}

fn read(el: &mut Loop, log: &mut Log, client: Io<Client>) -> io::Result<()> {
    let mut buffer = [0; 4096];
    let len = (&el[client].stream).read(&mut buffer)?;
    log.unsynced.extend(&buffer[..len]);
    el[client].reply.borrow_mut().extend(&buffer[..len]);
    let unsent = el[client].reply.borrow().len();
    if len == 0 && unsent == 0 {
        // The client has finished, and has had all of its reply.
        return Err(ErrorKind::UnexpectedEof.into());
    }
    // Without the barrier, a write handler that is already enabled would run right after this read
    // handler, and send these bytes before the hook has synced them. With the barrier, the write
    // handler runs first in each turn.
    let read_interest = if len > 0 && unsent < MAX_REPLY { Mask::READABLE } else { Mask::NONE };
    Ok(el.set_interest(client, read_interest | Mask::WRITABLE | Mask::BARRIER)?)
}

fn write(el: &mut Loop, client: Io<Client>) -> io::Result<()> {
    let Client { stream, reply } = &el[client];
    let sent = (&*stream).write(&reply.borrow())?;
    reply.borrow_mut().drain(..sent);
    if reply.borrow().is_empty() {
        el.set_interest(client, Mask::READABLE)?;
    }
    Ok(())
}

fn close_on_error(el: &mut Loop, client: Io<Client>, result: io::Result<()>) {
    if result.is_err_and(|error| error.kind() != ErrorKind::WouldBlock) {
        _ = el.remove(client);
    }
}
