//! The loop and the sockets, arranged as in Redis.
//!
//! In each turn the read handlers run requests and queue replies. The before-sleep hook then syncs
//! the log once for all of them, and sends the replies. Only a client whose socket will not take
//! them all needs its write handler. Every handler does a bounded amount of work and returns: the
//! loop is level-triggered, so it calls again for what is left, once the others have had their go.

use std::collections::HashMap;
use std::io::ErrorKind::{AddrInUse, ConnectionAborted, Interrupted, WouldBlock};
use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use ae_auto::{Auto, EventLoop, Io, Mask, Next, Time};
use anyhow::Context;
use socket2::{Domain, Socket, Type};

use crate::buffer::Buffer;
use crate::commands::{self, Database, Session};
use crate::log::Log;
use crate::{Options, report, store};

const ACCEPTS_PER_EVENT: usize = 256;
const READ_PER_EVENT: usize = 64 << 10;
const WRITE_PER_EVENT: usize = 1 << 20;
const EXPIRIES_PER_TICK: usize = 2000;
/// A client's requests wait while this much of its replies is unsent.
const MAX_OUTPUT: usize = 8 << 20;
/// Reading stops once this much is waiting. So a client can send a pipeline of at least this size
/// before it reads its first reply.
const MAX_WAITING: usize = 64 << 20;
/// How long a client gets to close its end, once we have closed ours.
const LINGER: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_millis(100);

type Loop = EventLoop<Server>;
type Conn = Io<TcpStream>;

struct Server {
    db: Database,
    log: Option<Log>,
    listener: Io<TcpListener>,
    accept_failing: bool,
    clients: HashMap<Conn, Client>,
    /// The clients that the before-sleep hook has to look at.
    pending: Vec<Conn>,
    timeout: Option<Duration>,
    scratch: Vec<u8>,
}

pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    raise_descriptor_limit();
    let mut el = match &options.backend {
        Some(name) => Loop::with_backend(Auto::named(name)?),
        None => Loop::new()?,
    };
    for passed in el.backend().passed_over().iter().filter(|passed| passed.failed()) {
        report(format_args!("not using {}: {}", passed.name(), passed.reason()));
    }
    let address = SocketAddr::new(options.bind, options.port);
    let listener = listen(address).with_context(|| format!("cannot listen on {address}"))?;
    let (address, backend) = (listener.local_addr()?, el.backend_name());

    let mut db = Database { backend, port: address.port(), ..Database::default() };
    let mut log = None;
    if let Some(path) = &options.appendonly {
        let opened = Log::open(path, |record| commands::replay(&mut db, record));
        log = Some(opened.with_context(|| format!("cannot use the log {}", path.display()))?);
        db.store.journal = Some(Vec::new());
    }
    let mut server = Server {
        db,
        log,
        listener: el.add(listener).map_err(io::Error::from)?,
        accept_failing: false,
        clients: HashMap::new(),
        pending: Vec::new(),
        timeout: (options.timeout > 0).then(|| Duration::from_secs(options.timeout)),
        scratch: vec![0; READ_PER_EVENT],
    };

    el.on_readable(server.listener, |el, server, _| server.accept(el))?;
    el.before_sleep(|el, server| server.before_sleep(el));
    el.add_timer(TICK, |el, server, _| server.cron(el));
    println!("kv: listening on {address}, backend {backend}");
    Ok(el.run(&mut server)?)
}

impl Server {
    fn accept(&mut self, el: &mut Loop) {
        for _ in 0..ACCEPTS_PER_EVENT {
            match el[self.listener].accept() {
                Ok((stream, peer)) => {
                    if let Err(error) = self.admit(el, stream) {
                        report(format_args!("cannot serve {peer}: {error}"));
                    }
                }
                Err(error) if error.kind() == ConnectionAborted => {}
                Err(error) if try_later(&error) => {
                    self.accept_failing = false;
                    return;
                }
                // Out of descriptors the listener stays readable, and the loop would spin on it.
                // New clients wait in the backlog until the cron switches it on again.
                Err(error) => {
                    if !std::mem::replace(&mut self.accept_failing, true) {
                        report(format_args!("cannot accept for now: {error}"));
                    }
                    el.disable(self.listener, Mask::READABLE).expect("the listener stays");
                    return;
                }
            }
        }
    }

    fn admit(&mut self, el: &mut Loop, stream: TcpStream) -> io::Result<()> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let conn = el.add(stream)?;
        self.clients.insert(conn, Client::new(el.now()));
        self.db.clients = self.clients.len();
        el.on_readable(conn, |el, server, event| server.read(el, event.io()))
            .and_then(|()| el.on_writable(conn, |el, server, event| server.reply(el, event.io())))
            .and_then(|()| el.disable(conn, Mask::WRITABLE))
            .inspect_err(|_| self.close(el, conn))?;
        Ok(())
    }

    /// The read handler.
    fn read(&mut self, el: &mut Loop, conn: Conn) {
        let Some(client) = self.clients.get_mut(&conn) else { return };
        match (&el[conn]).read(&mut self.scratch) {
            Ok(0) => client.sent_all = true,
            Ok(_) if client.session.ended => return,
            Ok(count) => {
                client.input.tail().extend_from_slice(&self.scratch[..count]);
                client.last_active = el.now();
            }
            Err(error) if try_later(&error) => return,
            Err(_) => return self.close(el, conn),
        }
        client.execute(&mut self.db);
        self.pending.push(conn);
    }

    /// The write handler. The barrier puts it ahead of the read handler, so whatever it finds to
    /// send is from an earlier turn, and in the log.
    fn reply(&mut self, el: &mut Loop, conn: Conn) {
        let Some(client) = self.clients.get_mut(&conn) else { return };
        if client.send(el, conn).is_err() {
            return self.close(el, conn);
        }
        client.execute(&mut self.db);
        self.pending.push(conn);
    }

    fn before_sleep(&mut self, el: &mut Loop) {
        if let (Some(log), Some(journal)) = (&mut self.log, &mut self.db.store.journal)
            && let Err(error) = log.commit(journal)
        {
            // `el.stop()` would finish the turn, and a write handler might acknowledge the loss.
            report(format_args!("{error:#}; exiting without acknowledging"));
            std::process::exit(1);
        }
        while let Some(conn) = self.pending.pop() {
            let Some(client) = self.clients.get_mut(&conn) else { continue };
            if !matches!(client.flush(el, conn, self.timeout), Ok(true)) {
                self.close(el, conn);
            }
        }
    }

    fn cron(&mut self, el: &mut Loop) -> Next {
        if let Err(error) = el.enable(self.listener, Mask::READABLE) {
            report(format_args!("cannot accept for now: {error}"));
        }
        // The hook closes these after one more try at sending. A slow reader makes room in its
        // socket long before the socket counts as writable.
        let now = el.cached_now();
        let overdue = self.clients.iter().filter(|(_, client)| client.overdue(now, self.timeout));
        self.pending.extend(overdue.map(|(&conn, _)| conn));

        let more = self.db.store.expire(store::now(), EXPIRIES_PER_TICK);
        Next::After(if more { TICK / 100 } else { TICK })
    }

    fn close(&mut self, el: &mut Loop, conn: Conn) {
        self.clients.remove(&conn);
        self.db.clients = self.clients.len();
        if let Err(error) = el.remove(conn) {
            report(format_args!("cannot close a client: {error}"));
        }
    }
}

struct Client {
    session: Session,
    input: Buffer,
    output: Buffer,
    last_active: Time,
    /// `input` may hold whole requests that have not been run yet.
    waiting: bool,
    /// The client has closed its sending side. It may still be reading.
    sent_all: bool,
    /// We have closed ours.
    lingering: bool,
}

impl Client {
    fn new(now: Time) -> Client {
        let (session, input, output) = Default::default();
        let (waiting, sent_all, lingering) = (false, false, false);
        Client { session, input, output, last_active: now, waiting, sent_all, lingering }
    }

    /// Runs about one read's worth of requests, or fewer if the replies pile up.
    fn execute(&mut self, db: &mut Database) {
        let mut used = 0;
        self.waiting = true;
        while self.waiting && used <= READ_PER_EVENT && self.output.len() < MAX_OUTPUT {
            let step = self.session.step(db, &self.input[used..], self.output.tail());
            used += step;
            self.waiting = step > 0;
        }
        self.input.consume(used);
    }

    fn send(&mut self, el: &Loop, conn: Conn) -> io::Result<()> {
        if !self.output.is_empty() {
            match (&el[conn]).write(&self.output[..self.output.len().min(WRITE_PER_EVENT)]) {
                Ok(count) => {
                    self.output.consume(count);
                    self.last_active = el.now();
                }
                Err(error) if try_later(&error) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Sends what it can and chooses what to wait for next. Returns whether to keep the client.
    fn flush(&mut self, el: &mut Loop, conn: Conn, timeout: Option<Duration>) -> io::Result<bool> {
        self.send(el, conn)?;
        let owed = self.waiting || !self.output.is_empty();
        if (self.sent_all && !owed) || self.overdue(el.cached_now(), timeout) {
            return Ok(false);
        }
        // Closing with input unread resets the connection, which can destroy replies on their way.
        // So close only the sending side, and discard input until the client closes too.
        if self.session.ended && !owed && !self.lingering {
            el[conn].shutdown(Shutdown::Write)?;
            self.lingering = true;
        }
        let full = self.waiting && self.input.len() >= MAX_WAITING;
        let mut interest = Mask::NONE;
        interest.set(Mask::READABLE, !self.sent_all && !full);
        interest.set(Mask::WRITABLE | Mask::BARRIER, owed);
        el.set_interest(conn, interest)?;
        Ok(true)
    }

    fn overdue(&self, now: Time, timeout: Option<Duration>) -> bool {
        let limit = if self.lingering { Some(LINGER) } else { timeout };
        limit.is_some_and(|limit| now >= self.last_active + limit)
    }
}

fn try_later(error: &io::Error) -> bool {
    matches!(error.kind(), WouldBlock | Interrupted)
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // The kernel takes a moment to tear down the ring of a killed server, which holds its port.
    let mut retries = 0..50;
    while let Err(error) = socket.bind(&address.into()) {
        if error.kind() != AddrInUse || retries.next().is_none() {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    // The kernel lowers the backlog to the most that it allows.
    socket.listen(65535)?;
    Ok(socket.into())
}

/// The usual soft limit of 1024 is too few. If this fails, fewer clients are served at a time.
fn raise_descriptor_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) == 0 {
            limit.rlim_cur = limit.rlim_max;
            libc::setrlimit(libc::RLIMIT_NOFILE, &limit);
        }
    }
}
