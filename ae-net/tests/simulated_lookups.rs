//! How lookups share calls on the simulated network, where a long delay stands for a call that hangs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use ae_net::sim::Network;
use ae_net::{Conn, Net};
use ae_testkit::sim::Sim;

const SECOND: Duration = Duration::from_secs(1);
const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// The connections that have opened, and their peers.
type Opened = Vec<(Conn, SocketAddr)>;
type Service = ae_net::Service<Opened, Sim>;

struct Rig {
    el: ae_core::EventLoop<Opened, Sim>,
    network: Network,
    opened: Opened,
    calls: Arc<AtomicUsize>,
}

fn system() -> Service {
    Service::new().connect_timeout(10 * YEAR).on_open(|el, opened, conn| {
        opened.push((conn, el.peer_address(conn).unwrap().tcp().unwrap()));
    })
}

impl Rig {
    fn new() -> Rig {
        let mut el = ae_core::EventLoop::new().unwrap();
        let network = Network::install(&mut el, 1);
        for address in ["127.0.0.1:1", "127.0.0.1:2"] {
            el.listen(address, Service::new()).unwrap();
        }
        Rig { el, network, opened: Vec::new(), calls: Arc::default() }
    }

    /// Returns a service with a new resolver, whose calls are counted.
    fn own(&self) -> Service {
        let calls = Arc::clone(&self.calls);
        system().resolver(move |_, port| {
            calls.fetch_add(1, Ordering::Relaxed);
            Ok(vec![([127, 0, 0, 1], port).into()])
        })
    }

    fn calls(&self) -> usize {
        self.calls.load(Ordering::Relaxed)
    }

    fn connect(&mut self, name: &str, service: &Service) -> Conn {
        self.el.connect(name, service.clone()).unwrap()
    }

    /// Connects, and makes the call hang if this connect starts one.
    fn hang(&mut self, name: &str, service: &Service) -> Conn {
        self.network.set_delay(YEAR);
        let conn = self.connect(name, service);
        self.network.set_delay(Duration::ZERO);
        conn
    }

    fn abandon(&mut self, name: &str, service: &Service) {
        let conn = self.hang(name, service);
        self.el.abort(conn).unwrap();
        self.run_for(SECOND / 1000);
    }

    fn run_for(&mut self, time: Duration) {
        self.el.call_after(time, |el, _| el.stop());
        self.el.run(&mut self.opened).unwrap();
    }

    fn opens_soon(&mut self, conn: Conn) -> bool {
        self.run_for(SECOND);
        self.opened.iter().any(|one| one.0 == conn)
    }

    fn connects_soon(&mut self, name: &str, service: &Service) -> bool {
        let conn = self.connect(name, service);
        self.opens_soon(conn)
    }
}

#[test]
fn a_call_is_shared_by_one_host_and_port_and_no_answer_is_kept() {
    let mut rig = Rig::new();
    let service = rig.own();
    let conns = ["a:1", "a:1", "a:1", "a:2", "b:1"].map(|name| rig.connect(name, &service));
    rig.el.abort(conns[0]).unwrap();
    rig.run_for(SECOND);
    assert_eq!((rig.opened.len(), rig.calls()), (4, 3));
    assert!(rig.connects_soon("a:1", &service));
    assert_eq!(rig.calls(), 4);
}

#[test]
fn the_ports_of_a_host_share_a_call_of_the_systems_resolver() {
    let mut rig = Rig::new();
    let conns = [rig.hang("localhost:1", &system()), rig.connect("localhost:2", &system())];
    assert!(!rig.opens_soon(conns[1]));
    rig.run_for(YEAR);
    rig.opened.sort_by_key(|one| one.1);
    let ports: Vec<_> = rig.opened.iter().map(|(conn, peer)| (*conn, peer.port())).collect();
    assert_eq!(ports, [(conns[0], 1), (conns[1], 2)]);
}

#[test]
fn a_host_that_hangs_delays_no_other() {
    let mut rig = Rig::new();
    for port in 1..=200 {
        rig.hang(&format!("waited-for:{port}"), &system());
        rig.abandon(&format!("abandoned:{port}"), &system());
    }
    assert!(rig.connects_soon("localhost:1", &system()));
}

#[test]
fn a_host_has_four_calls_at_most() {
    for abandoned in [3, 4] {
        let mut rig = Rig::new();
        (0..abandoned).for_each(|_| rig.abandon("localhost:1", &system()));
        assert_eq!(rig.connects_soon("localhost:1", &system()), abandoned < 4);
        rig.run_for(YEAR);
        assert_eq!(rig.opened.len(), 1);
    }
}

#[test]
fn repeated_calls_leave_half_of_a_resolvers_share_to_other_hosts() {
    for hosts in [8 + 31, 8 + 32] {
        let mut rig = Rig::new();
        (0..hosts * 4).for_each(|n| rig.abandon(&format!("host{}:1", n / 4), &system()));
        assert_eq!(rig.connects_soon("localhost:1", &system()), hosts < 8 + 32);
    }
}

#[test]
fn the_systems_resolver_works_while_every_other_hangs() {
    let mut rig = Rig::new();
    for n in 0..300 {
        if n == 255 || n == 256 {
            assert_eq!(rig.connects_soon("a:1", &rig.own()), n == 255);
        }
        rig.hang("a:1", &rig.own());
    }
    assert!(rig.connects_soon("localhost:1", &system()));
}

#[test]
fn a_late_connect_gets_a_new_call_once_the_early_ones_have_left() {
    let mut rig = Rig::new();
    let early = [(); 2].map(|()| rig.hang("localhost:1", &system()));
    rig.run_for(SECOND);
    let late = rig.connect("localhost:1", &system());
    for conn in early {
        assert!(!rig.opens_soon(late));
        rig.el.abort(conn).unwrap();
    }
    assert!(rig.opens_soon(late));
}

#[test]
fn waiting_lookups_start_in_order_unless_they_are_abandoned() {
    let mut rig = Rig::new();
    let service = rig.own();
    let mut conns: Vec<_> = (0..200).map(|n| rig.connect(&format!("h{n}:1"), &service)).collect();
    conns.drain(100..150).for_each(|conn| rig.el.abort(conn).unwrap());
    rig.run_for(SECOND);
    assert_eq!((rig.opened.len(), rig.calls()), (150, 150));
    assert!(rig.opened[128..].iter().all(|one| conns[128..].contains(&one.0)));
}

#[test]
fn the_loop_does_not_wait_for_an_abandoned_call() {
    let mut rig = Rig::new();
    rig.hang("a:1", &rig.own().connect_timeout(SECOND));
    rig.el.run_until_idle(&mut rig.opened).unwrap();
    assert_eq!((rig.el.now().as_nanos(), rig.el.io_count()), (1_000_000_000, 0));
}
