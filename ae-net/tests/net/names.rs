//! Connecting to host names, and listening on text. Only `localhost` reaches the system's resolver.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::RawFd;
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask};
use ae_net::{Net, Reason};
use socket2::{Domain, Socket, Type};

use crate::rig::*;

suite! {
    localhost_is_reached_with_output_queued_meanwhile, refused_addresses_are_passed_over,
    a_failure_names_its_cause, a_stuck_lookup_holds_up_nothing, malformed_text_is_refused_at_once,
    a_listener_takes_text, a_relay_may_begin_during_the_lookup,
    a_socket_that_the_backend_refuses_is_a_failed_connect,
    an_unknown_interface_is_named,
}
#[cfg(target_os = "linux")]
suite!(a_shortage_of_descriptors_is_named);
#[cfg(target_os = "linux")]
suite!(a_silent_address_only_delays_the_next, one_timeout_covers_every_attempt);

fn resolving(addresses: Vec<SocketAddr>) -> Service {
    recorder().resolver(move |host, port| {
        assert_eq!((host, port), ("db.test", 7));
        Ok(addresses.clone())
    })
}

fn bound() -> (Socket, SocketAddr) {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.bind(&SocketAddr::from(LOCAL).into()).unwrap();
    let address = socket.local_addr().unwrap().as_socket().unwrap();
    (socket, address)
}

/// An address at which nothing listens.
fn refusing() -> SocketAddr {
    bound().1
}

/// Linux drops the SYN of a client for which the backlog has no room.
#[cfg(target_os = "linux")]
fn silent() -> (SocketAddr, impl Sized) {
    let (socket, address) = bound();
    socket.listen(0).unwrap();
    (address, (std::net::TcpStream::connect(address).unwrap(), socket))
}

fn assert_nothing_is_left(rig: &mut Rig) {
    rig.el.run_until_idle(&mut rig.seen).unwrap();
    assert_eq!(rig.el.connection_count(), 0);
}

fn localhost_is_reached_with_output_queued_meanwhile(mut rig: Rig) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let conn = rig
        .el
        .connect(format!("localhost:{}", server.local_addr().unwrap().port()), recorder())
        .unwrap();
    rig.el.write(conn, "early").and_then(|_| rig.el.close_write(conn)).unwrap();
    assert_eq!(rig.el.peer_address(conn).unwrap_err().kind(), ErrorKind::NotConnected);
    rig.until(|seen| !seen.log.is_empty());
    assert_eq!(rig.seen.opened, [conn]);
    let peer = Socket::from(server.accept().unwrap().0);
    peer.set_nonblocking(true).unwrap();
    assert_eq!(rig.hear_all(&peer), b"early");
    drop(peer);
    assert!(rig.reason().is_clean());
    assert_nothing_is_left(&mut rig);
}

fn refused_addresses_are_passed_over(mut rig: Rig) {
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let good = server.local_addr().unwrap();
    // This is refused, or fails at once on a machine without IPv6.
    let v6 = SocketAddr::from(([0, 0, 0, 0, 0, 0, 0, 1], refusing().port()));
    let conn = rig.el.connect("db.test:7", resolving(vec![v6, refusing(), good])).unwrap();
    rig.until(|seen| !seen.log.is_empty());
    assert_eq!(rig.el.peer_address(conn).unwrap().tcp(), Some(good));
}

#[cfg(target_os = "linux")]
fn a_silent_address_only_delays_the_next(mut rig: Rig) {
    let ((silent, _keep), server) = (silent(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (good, start) = (server.local_addr().unwrap(), rig.el.now());
    let conn = rig
        .el
        .connect("db.test:7", resolving(vec![silent, good, silent]).connect_timeout(HOUR))
        .unwrap();
    rig.until(|seen| !seen.log.is_empty());
    assert_eq!(rig.el.peer_address(conn).unwrap().tcp(), Some(good));
    assert!(rig.el.now() - start >= ms(250));
    rig.el.abort(conn).unwrap();
    assert_nothing_is_left(&mut rig);
}

#[cfg(target_os = "linux")]
fn one_timeout_covers_every_attempt(mut rig: Rig) {
    let (silent, _keep) = silent();
    rig.el.connect("db.test:7", resolving(vec![silent; 1000]).connect_timeout(ms(600))).unwrap();
    assert!(matches!(rig.reason(), Reason::ConnectFailed(e) if e.kind() == ErrorKind::TimedOut));
    assert_eq!(rig.seen.log, ["close"]);
    assert_nothing_is_left(&mut rig);
}

fn a_failure_names_its_cause(mut rig: Rig) {
    let failing =
        recorder().resolver(|_, _| Err(io::Error::new(ErrorKind::NotFound, "no such host")));
    for (service, kind, words) in [
        (failing, ErrorKind::NotFound, "db.test: no such host"),
        (resolving(vec![]), ErrorKind::NotFound, "db.test: it has no address"),
        (resolving(vec![refusing(), refusing()]), ErrorKind::ConnectionRefused, "refused"),
        (recorder().resolver(|_, _| panic!("on purpose")), ErrorKind::Other, "on purpose"),
    ] {
        rig.el.connect("db.test:7", service).unwrap();
        let Reason::ConnectFailed(error) = rig.reason() else { panic!("another reason") };
        assert!(error.kind() == kind && error.to_string().contains(words), "{error:?}");
    }
    assert!(rig.seen.opened.is_empty());
    assert_nothing_is_left(&mut rig);
}

fn a_stuck_lookup_holds_up_nothing(mut rig: Rig) {
    let (_release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let stuck = recorder()
        .resolver(move |_, _| Err(io::Error::other(released.lock().unwrap().recv().unwrap_err())));
    rig.el.connect("db.test:7", stuck.clone().connect_timeout(ms(30))).unwrap();
    assert!(matches!(rig.reason(), Reason::ConnectFailed(e) if e.kind() == ErrorKind::TimedOut));

    let conn = rig.el.connect("db.test:7", stuck.clone()).unwrap();
    rig.el.abort(conn).unwrap();
    assert!(matches!(rig.reason(), Reason::Aborted));

    rig.el.connect("db.test:7", stuck.clone()).unwrap();
    rig.el.shutdown(ms(10), |_, seen| seen.log.push("done"));
    assert_nothing_is_left(&mut rig);
    assert_eq!(rig.seen.log, ["close", "close", "close", "done"]);

    rig.el.connect("db.test:7", stuck).unwrap();
    drop(rig);
}

fn malformed_text_is_refused_at_once(mut rig: Rig) {
    let service = recorder().resolver(|host, _| panic!("{host} was looked up"));
    let long = format!("{}:80", "a".repeat(300));
    for text in [
        "",
        "host",
        "host:",
        ":80",
        "host:65536",
        "::1:80",
        "tcp://host:80",
        "a b:80",
        "a\0:80",
        &long,
    ] {
        let errors = [
            rig.el.connect(text, service.clone()).unwrap_err(),
            rig.el.listen(text, service.clone()).unwrap_err(),
        ];
        assert!(errors.iter().all(|e| e.kind() == ErrorKind::InvalidInput && e.to_string().contains("HOST:PORT")), "{text}");
    }
    assert_nothing_is_left(&mut rig);
    assert!(rig.seen.log.is_empty());
}

fn an_unknown_interface_is_named(mut rig: Rig) {
    let service = recorder().resolver(|host, _| panic!("{host} was looked up"));
    let text = "[::1%missing0]:0";
    for error in [
        text.parse::<ae_net::Address>().unwrap_err(),
        rig.el.connect(text, service.clone()).unwrap_err(),
        rig.el.listen(text, service).unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains("no network interface \"missing0\""), "{error}");
    }
}

/// glibc reports the shortage in one way before its first successful lookup, and in another after.
#[cfg(target_os = "linux")]
fn a_shortage_of_descriptors_is_named(mut rig: Rig) {
    // The pipe for tasks opens now, and the system's resolver stays unused.
    rig.el.connect("db.test:7", resolving(vec![])).unwrap();
    rig.reason();
    let name = format!("localhost:{}", refusing().port());
    let shortage = io::Error::from_raw_os_error(libc::EMFILE).to_string();
    test_support::limit_descriptors(64);
    for _ in 0..2 {
        let hoard: Vec<_> = std::iter::from_fn(|| std::fs::File::open("/dev/null").ok()).collect();
        rig.el.connect(&name, recorder()).unwrap();
        let Reason::ConnectFailed(error) = rig.reason() else { panic!("another reason") };
        let others = ["localhost:0", "[::1%lo]:0"].map(|text| rig.el.listen(text, recorder()));
        for error in others.map(Result::unwrap_err).into_iter().chain([error]) {
            assert_ne!(error.kind(), ErrorKind::NotFound, "{error}");
            assert!(error.to_string().contains(&shortage), "{error}");
        }
        drop(hoard);
        rig.el.listen("localhost:0", recorder()).unwrap();
    }
}

fn a_listener_takes_text(mut rig: Rig) {
    for text in ["127.0.0.1:0", "localhost:0"] {
        let listener = rig.el.listen(text, echo()).unwrap();
        let address = rig.el.listener_address(listener).unwrap();
        let peer = dial(&address);
        say(&peer, b"hi");
        assert_eq!(rig.hear(&peer, 2), b"hi");
        // A name whose first address is taken does not move on to its second.
        let both = resolving(vec![address.tcp().unwrap(), LOCAL.into()]);
        assert_eq!(rig.el.listen("db.test:7", both).unwrap_err().kind(), ErrorKind::AddrInUse);
    }
}

fn a_relay_may_begin_during_the_lookup(mut rig: Rig) {
    let target = rig.listen(echo()).tcp().unwrap();
    let (client, peer) = rig.tcp(recorder());
    let server = rig.el.connect("db.test:7", resolving(vec![refusing(), target])).unwrap();
    rig.el.relay(client, server).unwrap();
    say(&peer, b"there and back");
    assert_eq!(rig.hear(&peer, 14), b"there and back");

    let (client, peer) = rig.tcp(recorder());
    let server = rig.el.connect("db.test:7", resolving(vec![refusing()])).unwrap();
    rig.el.relay(client, server).unwrap();
    assert_eq!(rig.hear_end(&peer).1, crate::link::End::Reset);
}

/// A backend that starts only so many watches.
struct Limited(Box<dyn ApiState>, usize);

impl ApiState for Limited {
    fn create() -> io::Result<Self> {
        Err(ErrorKind::Unsupported.into())
    }

    fn name(&self) -> &'static str {
        self.0.name()
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        self.1 = self.1.checked_sub(old.is_empty().into()).ok_or(ErrorKind::OutOfMemory)?;
        // SAFETY: the caller's promise is passed on.
        unsafe { self.0.add_event(fd, old, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        self.0.del_event(fd, old)
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.0.poll(timeout, fired)
    }
}

/// The first watch is the pipe for tasks, and the second the attempt, which the connection keeps.
fn a_socket_that_the_backend_refuses_is_a_failed_connect(mut rig: Rig) {
    let listener = TcpListener::bind(SocketAddr::from(LOCAL)).unwrap();
    for watches in [1, 2] {
        let backend = Limited(crate::variants::backend(rig.variant).unwrap(), watches);
        rig.el = Loop::with_backend(Box::new(backend));
        rig.el.connect("db.test:7", resolving(vec![listener.local_addr().unwrap()])).unwrap();
        if watches == 2 {
            return rig.until(|seen| seen.count("open") == 1);
        }
        let reason = rig.reason();
        assert!(matches!(&reason, Reason::ConnectFailed(e) if e.kind() == ErrorKind::OutOfMemory));
    }
}
