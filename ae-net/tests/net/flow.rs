//! Back-pressure, limits and fairness.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use ae_core::backend::{Completions, Fired, Watch};
use ae_core::{ApiState, Mask};
use ae_net::{Flow, Net, Reason};

use crate::rig::*;
use crate::variants::backend;

suite! {
    writability_is_asked_for_only_when_full, a_full_connection_waits_for_the_low_mark,
    pause_holds_the_peer_back, resume_offers_kept_input_and_then_the_end, input_limit,
    output_limit, connection_limit, accepts_per_turn_are_bounded, bytes_per_turn_are_bounded,
}

/// Counts the requests for writability.
struct Spy(Box<dyn ApiState>, Rc<Cell<usize>>);

impl ApiState for Spy {
    fn create() -> io::Result<Spy> {
        Err(ErrorKind::Unsupported.into())
    }

    fn name(&self) -> &'static str {
        self.0.name()
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        self.1.set(self.1.get() + usize::from(new.is_writable()));
        // SAFETY: the caller's promise is passed on.
        unsafe { self.0.add_event(fd, old, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        self.0.del_event(fd, old)
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.0.poll(timeout, fired)
    }

    fn completions(&mut self) -> Option<&mut dyn Completions> {
        self.0.completions()
    }
}

fn writability_is_asked_for_only_when_full(rig: Rig) {
    let asked = Rc::new(Cell::new(0));
    let spy = Spy(backend(rig.variant).unwrap(), Rc::clone(&asked));
    let mut rig = Rig::new(rig.name, rig.variant, Box::new(spy));
    let (conn, peer) = rig.tcp(echo());
    for _ in 0..20 {
        say(&peer, b"ping");
        assert_eq!(rig.hear(&peer, 4), b"ping");
    }
    assert_eq!(asked.get(), 0);
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.assert_rests();
    assert!(asked.get() > 0);
    assert!(rig.hear(&peer, LARGE) == pattern(LARGE));
    rig.assert_rests();
}

fn a_full_connection_waits_for_the_low_mark(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder().marks(1000, 2000).on_drained(|el, seen, conn| {
        assert!(el.queued(conn).unwrap() <= 1000);
        seen.log.push("drained");
    }));
    assert_eq!(rig.el.write(conn, pattern(LARGE)).unwrap(), Flow::Full);
    say(&peer, b"next");
    rig.assert_rests();
    assert_eq!(rig.seen.log, ["open"]);
    assert_eq!(rig.hear(&peer, LARGE).len(), LARGE);
    rig.until(|seen| seen.input == b"next" && seen.count("drained") == 1);
    assert_eq!(rig.el.write(conn, b"x").unwrap(), Flow::Open);
}

fn pause_holds_the_peer_back(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder());
    rig.step();
    let (data, mut sent) = (pattern(LARGE), 0);
    rig.el.pause(conn).unwrap();
    for _ in 0..100 {
        sent += stuff(&peer, &data[sent..]);
        rig.step();
    }
    rig.assert_rests();
    assert!(sent < LARGE / 4 && rig.seen.input.is_empty());
    rig.el.resume(conn).unwrap();
    rig.send_all(&peer, &data[sent..]);
    rig.until(|seen| seen.input.len() == LARGE);
    assert!(rig.seen.input == data);
}

fn resume_offers_kept_input_and_then_the_end(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder().on_data(|el, seen, conn, data| {
        seen.input.push(data[0]);
        el.pause(conn).unwrap();
        1
    }));
    say(&peer, b"abc");
    drop(peer);
    for len in 1..=3 {
        rig.until(|seen| seen.input.len() == len);
        rig.run_for(ms(2));
        assert_eq!((&rig.seen.input[..], rig.seen.closed.len()), (&b"abc"[..len], 0));
        rig.el.resume(conn).unwrap();
    }
    assert!(matches!(rig.reason(), Reason::PeerClosed));
}

fn input_limit(mut rig: Rig) {
    let (_, peer) = rig.unix(recorder().max_input(100).on_data(|_, _, _, _| 0));
    say(&peer, &[0; 100]);
    rig.run_for(ms(2));
    assert_eq!(rig.el.connection_count(), 1);
    say(&peer, &[0]);
    assert!(matches!(rig.reason(), Reason::InputLimit));
}

fn output_limit(mut rig: Rig) {
    let (conn, _peer) = rig.unix(recorder().marks(1, 100).max_output(100));
    rig.el.write(conn, [0; 100]).unwrap();
    assert_eq!(rig.el.write(conn, [0]).unwrap_err().kind(), ErrorKind::QuotaExceeded);
    assert!(matches!(rig.reason(), Reason::OutputLimit));
}

fn connection_limit(mut rig: Rig) {
    let service = echo().max_connections(2).on_accept_error(|_, seen, _, _| seen.log.push("full"));
    let address = rig.listen(service);
    let [first, _second, third] = [(); 3].map(|()| dial(&address));
    assert_eq!(rig.hear_all(&third), b"");
    rig.until(|seen| seen.log.len() == 3);
    assert_eq!((rig.seen.count("open"), rig.seen.count("full")), (2, 1));
    drop(first);
    rig.reason();
    let fourth = dial(&address);
    say(&fourth, b"in");
    assert_eq!(rig.hear(&fourth, 2), b"in");
}

fn accepts_per_turn_are_bounded(mut rig: Rig) {
    let address = rig.listen(recorder());
    let peers: Vec<_> = (0..100).map(|_| dial(&address)).collect();
    rig.turn();
    assert!((1..=64).contains(&rig.el.connection_count()));
    rig.until(|seen| seen.opened.len() == peers.len());
}

/// The peer refills the socket from inside `on_data`, so it never runs dry.
fn bytes_per_turn_are_bounded(mut rig: Rig) {
    let source = Rc::new(std::cell::OnceCell::new());
    let (refill, data) = (Rc::clone(&source), pattern(1 << 20));
    let (conn, peer) =
        rig.tcp(recorder().pause_when_full(false).on_data(move |_, seen, _, got| {
            stuff(refill.get().unwrap(), &data);
            seen.input.extend_from_slice(got);
            got.len()
        }));
    say(source.get_or_init(|| peer), b"go");
    rig.el.write(conn, pattern(LARGE)).unwrap();
    // As much as 20 turns may read, so that the bound is not met by reading nothing.
    let mut total = 0;
    while total < 20 * (256 << 10) {
        let queued = rig.el.queued(conn).unwrap();
        rig.seen.input.clear();
        rig.turn();
        total += rig.seen.input.len();
        assert!(rig.seen.input.len() <= 256 << 10);
        assert!(queued - rig.el.queued(conn).unwrap() <= 1 << 20);
    }
}
