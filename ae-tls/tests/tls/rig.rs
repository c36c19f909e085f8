//! A loop on the test's thread, which records its callbacks and turns only when it is told to.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;
use std::{env, fs, io, panic, process, thread};

use ae_auto::{Auto, EventLoop};
use ae_core::Turn;
use ae_net::{Address, Conn, Net, Reason};
use ae_tls::TlsService;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
pub(crate) use test_support::pattern;
use test_support::skip_refused;

use crate::configs::{self, LOCALHOST, Version};
use crate::peer::Peer;

pub(crate) const PATIENCE: Duration = Duration::from_secs(15);
/// For a timeout that a test waits for.
pub(crate) const BRIEF: Duration = Duration::from_millis(50);
/// More than the buffers of a socket from [`Rig::socket`] hold, with those of the filter.
pub(crate) const LARGE: usize = 2 << 20;
const SOCKET_BUFFER: usize = 128 << 10;

pub(crate) type Loop = EventLoop<Log>;
pub(crate) type Service = ae_net::Service<Log, Auto>;

/// What the callbacks of one connection have heard.
#[derive(Default)]
pub(crate) struct Heard {
    pub(crate) opened: bool,
    pub(crate) input: Vec<u8>,
    pub(crate) ended: bool,
    pub(crate) reason: Option<Reason>,
    pub(crate) unsent: u64,
}

#[derive(Default)]
pub(crate) struct Log(HashMap<Conn, Heard>);

impl Log {
    pub(crate) fn of(&mut self, conn: Conn) -> &mut Heard {
        self.0.entry(conn).or_default()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Setup {
    pub(crate) version: Version,
    pub(crate) is_unix: bool,
    /// Whether the loop's end is the server.
    pub(crate) is_server: bool,
}

pub(crate) struct Rig {
    pub(crate) el: Loop,
    pub(crate) log: Log,
    pub(crate) setup: Setup,
    pub(crate) backend: &'static str,
    /// The configurations of the next connection's two ends.
    pub(crate) server: ServerConfig,
    pub(crate) client: ClientConfig,
    pub(crate) dir: Scratch,
}

/// Runs `test` with each version of TLS, kind of socket and role.
pub(crate) fn everywhere(name: &str, backend: &'static str, test: fn(Rig)) {
    run(name, backend, test, |_| true);
}

pub(crate) fn as_server(name: &str, backend: &'static str, test: fn(Rig)) {
    run(name, backend, test, |setup| setup.is_server);
}

pub(crate) fn as_client(name: &str, backend: &'static str, test: fn(Rig)) {
    run(name, backend, test, |setup| !setup.is_server);
}

/// Runs `test` once with each version of TLS.
pub(crate) fn over_tcp(name: &str, backend: &'static str, test: fn(Rig)) {
    run(name, backend, test, |setup| !setup.is_server && !setup.is_unix);
}

fn run(name: &str, backend: &'static str, test: fn(Rig), applies: fn(&Setup) -> bool) {
    ae_testkit::__private::forgo_scarce_locked_memory();
    let setups = [&TLS13, &TLS12].into_iter().flat_map(|version| {
        [(false, true), (false, false), (true, true), (true, false)]
            .map(|(is_unix, is_server)| Setup { version, is_unix, is_server })
    });
    for setup in setups.filter(applies) {
        let el = match Auto::named(backend) {
            Ok(backend) => Loop::with_backend(backend),
            Err(error) => return skip_refused(name, error),
        };
        println!("{setup:?}");
        let server = configs::server(setup.version, &LOCALHOST);
        let client = configs::client(setup.version, None);
        test(Rig { el, log: Log::default(), setup, backend, server, client, dir: Scratch::new() });
    }
}

/// # Making connections
impl Rig {
    /// A service without TLS that records everything, and consumes all input.
    pub(crate) fn service(&self) -> Service {
        Service::new()
            .handshake_timeout(PATIENCE)
            .on_open(|_, log, conn| log.of(conn).opened = true)
            .on_data(|_, log, conn, data| {
                log.of(conn).input.extend(data);
                data.len()
            })
            .on_close(|el, log, conn, reason| {
                log.of(conn).unsent = el.unsent(conn).unwrap();
                assert!(log.of(conn).reason.replace(reason).is_none(), "`on_close` came twice");
            })
    }

    /// A service that also records `on_end`, and so stays open after it.
    pub(crate) fn lasting(&self) -> Service {
        self.service().on_end(|_, log, conn, _| log.of(conn).ended = true)
    }

    pub(crate) fn echo(&self) -> Service {
        self.service().on_data(|el, _, conn, data| {
            _ = el.write(conn, data);
            data.len()
        })
    }

    /// Connects the loop to a blocking socket, with small buffers. The loop has yet to turn.
    pub(crate) fn socket(&mut self, service: Service) -> (Conn, Socket) {
        let (domain, address) = match self.setup.is_unix {
            true => (Domain::UNIX, SockAddr::unix(self.dir.0.join("socket")).unwrap()),
            false => (Domain::IPV4, std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()),
        };
        let listener = Socket::new(domain, Type::STREAM, None).unwrap();
        listener.set_recv_buffer_size(SOCKET_BUFFER).unwrap();
        listener.bind(&address).and_then(|()| listener.listen(1)).unwrap();
        let target = match listener.local_addr().unwrap().as_socket() {
            Some(tcp) => Address::from(tcp),
            None => self.dir.0.join("socket").to_str().unwrap().parse().unwrap(),
        };
        let conn = self.el.connect(target, service).unwrap();
        let ours = self.el.socket(conn).unwrap();
        SockRef::from(&ours).set_send_buffer_size(SOCKET_BUFFER).unwrap();
        SockRef::from(&ours).set_recv_buffer_size(SOCKET_BUFFER).unwrap();
        let socket = patient(listener.accept().unwrap().0);
        socket.set_send_buffer_size(SOCKET_BUFFER).unwrap();
        _ = fs::remove_file(self.dir.0.join("socket"));
        (conn, socket)
    }

    /// Gives `service` the TLS of this setup's role.
    pub(crate) fn with_tls(&self, service: Service) -> Service {
        match self.setup.is_server {
            true => service.tls_server(self.server.clone()),
            false => service.tls_client_for(self.client.clone(), "localhost"),
        }
    }

    /// The other role, on `socket`.
    pub(crate) fn peer(&self, socket: Socket) -> Peer {
        let name = "localhost".try_into().unwrap();
        let tls = match self.setup.is_server {
            true => ClientConnection::new(self.client.clone().into(), name).unwrap().into(),
            false => ServerConnection::new(self.server.clone().into()).unwrap().into(),
        };
        Peer::new(tls, socket)
    }

    /// A connection whose handshake has yet to happen.
    pub(crate) fn begin(&mut self, service: Service) -> (Conn, Peer) {
        let (conn, socket) = self.socket(self.with_tls(service));
        (conn, self.peer(socket))
    }

    /// A connection whose `on_open` has been called.
    pub(crate) fn open(&mut self, service: Service) -> (Conn, Peer) {
        let (conn, mut peer) = self.begin(service);
        self.beside(|| peer.handshake()).unwrap();
        self.until(conn, |heard| heard.opened);
        (conn, peer)
    }

    /// Listens with the server's TLS.
    pub(crate) fn listen(&mut self, service: Service) -> Address {
        let path = self.dir.0.join("listener");
        let address = if self.setup.is_unix { path.to_str().unwrap() } else { "127.0.0.1:0" };
        let listener = self.el.listen(address, service.tls_server(self.server.clone())).unwrap();
        self.el.listener_address(listener).unwrap()
    }

    /// Connects a blocking socket to what [`listen`](Self::listen) returned.
    pub(crate) fn dial(&self, address: &Address) -> Socket {
        let path = || SockAddr::unix(self.dir.0.join("listener")).unwrap();
        let address = address.tcp().map_or_else(path, SockAddr::from);
        let socket = Socket::new(address.domain(), Type::STREAM, None).unwrap();
        socket.connect(&address).unwrap();
        patient(socket)
    }
}

/// # Turning the loop
///
/// No timer ticks meanwhile, so a lost event is a failure after [`PATIENCE`].
impl Rig {
    #[track_caller]
    pub(crate) fn turn_until(&mut self, mut done: impl FnMut(&mut Rig) -> bool) {
        let deadline = self.el.call_after(PATIENCE, |_, _| {});
        loop {
            // The flush comes before the sleep, and may be all that `done` waits for.
            let handled = self.el.turn(&mut self.log, Turn::FULL | Turn::DONT_WAIT).unwrap();
            if done(self) {
                break;
            }
            if handled == 0 {
                self.el.turn(&mut self.log, Turn::FULL).unwrap();
            }
            assert!(self.el.timer_deadline(deadline).is_ok(), "the wait did not end");
            if done(self) {
                break;
            }
        }
        _ = self.el.cancel_timer(deadline);
    }

    #[track_caller]
    pub(crate) fn until(&mut self, conn: Conn, done: impl Fn(&Heard) -> bool) {
        self.turn_until(|rig| {
            let heard = rig.log.of(conn);
            assert!(done(heard) || heard.reason.is_none(), "it closed: {:?}", heard.reason);
            done(heard)
        });
    }

    #[track_caller]
    pub(crate) fn closed(&mut self, conn: Conn) -> &Reason {
        self.until(conn, |heard| heard.reason.is_some());
        self.log.of(conn).reason.as_ref().unwrap()
    }

    #[track_caller]
    pub(crate) fn closes_cleanly(&mut self, conn: Conn) {
        let reason = self.closed(conn);
        assert!(reason.is_clean(), "{reason:?}");
        assert_eq!(self.log.of(conn).unsent, 0);
    }

    #[track_caller]
    pub(crate) fn error(&mut self, conn: Conn) -> &io::Error {
        match self.closed(conn) {
            Reason::Error(error) => error,
            other => panic!("{other:?}"),
        }
    }

    #[track_caller]
    pub(crate) fn handshake_error(&mut self, conn: Conn) -> &io::Error {
        self.closed(conn);
        match self.log.of(conn) {
            Heard { opened: false, reason: Some(Reason::HandshakeFailed(error)), .. } => error,
            other => panic!("opened: {}, {:?}", other.opened, other.reason),
        }
    }

    /// Turns for `time`, and returns how many turns that took.
    pub(crate) fn turn_for(&mut self, time: Duration) -> usize {
        let (timer, mut turns) = (self.el.call_after(time, |_, _| {}), 0);
        while self.el.timer_deadline(timer).is_ok() {
            self.el.turn(&mut self.log, Turn::FULL).unwrap();
            turns += 1;
        }
        turns
    }

    /// Turns until the loop sleeps. It fails if the loop spins.
    #[track_caller]
    pub(crate) fn settle(&mut self) {
        let period = Duration::from_millis(10);
        let began = self.el.now();
        while self.turn_for(period) > 1 {
            assert!(self.el.now() - began < PATIENCE, "the loop spins");
        }
    }

    /// Runs the peer's blocking `work` on a thread, and turns the loop meanwhile.
    #[track_caller]
    pub(crate) fn beside<T: Send>(&mut self, work: impl FnOnce() -> T + Send) -> T {
        let (handle, done) = (self.el.handle().unwrap(), AtomicBool::new(false));
        let outcome = thread::scope(|scope| {
            let worker = scope.spawn(|| {
                let outcome = panic::catch_unwind(panic::AssertUnwindSafe(work));
                done.store(true, Ordering::SeqCst);
                _ = handle.post(|_, _| {});
                outcome
            });
            self.turn_until(|_| done.load(Ordering::SeqCst));
            worker.join().unwrap()
        });
        outcome.unwrap_or_else(|payload| panic::resume_unwind(payload))
    }
}

fn patient(socket: Socket) -> Socket {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.set_write_timeout(Some(PATIENCE)).unwrap();
    // A Unix socket has no such option.
    _ = socket.set_tcp_nodelay(true);
    socket
}

/// A directory that is removed when dropped. Its path is short enough for a Unix socket.
pub(crate) struct Scratch(pub(crate) PathBuf);

impl Scratch {
    fn new() -> Scratch {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let count = COUNT.fetch_add(1, Ordering::Relaxed);
        let path = env::temp_dir().join(format!("ae-tls-{}-{count}", process::id()));
        fs::create_dir_all(&path).unwrap();
        Scratch(path)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}
