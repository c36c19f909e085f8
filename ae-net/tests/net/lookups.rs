//! How lookups share calls and threads. No test here reaches the system's resolver.

use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Condvar, Mutex};

use ae_net::{Conn, Net, Reason};
use ae_task::Tasks;
use test_support::in_child;

use crate::rig::*;

suite! {
    stuck_work_delays_no_lookup, stuck_lookups_delay_no_work_and_no_other_resolver,
    a_stuck_host_delays_no_other, many_stuck_resolvers_take_a_bounded_number_of_threads,
    an_abandoned_lookup_does_not_start_and_an_abandoned_call_gives_its_place_back,
    a_call_is_shared_by_one_host_and_port_and_outlives_its_first_connect,
    a_late_connect_gets_a_new_call_once_the_others_have_left,
    a_panic_fails_every_connect_that_shares_the_call, a_child_shares_no_call_with_its_parent,
}

/// A name server whose every answer is one listener. A call for a host that starts with `stuck`
/// waits until the test releases it.
#[derive(Clone)]
struct Server {
    state: Arc<(Mutex<State>, Condvar)>,
    listener: Arc<TcpListener>,
}

#[derive(Default)]
struct State {
    calls: Vec<(String, u16)>,
    is_released: bool,
    /// Whether new calls answer at once, while the earlier ones stay stuck.
    has_recovered: bool,
}

impl Server {
    fn new() -> Server {
        let listener = Arc::new(TcpListener::bind(SocketAddr::from(LOCAL)).unwrap());
        Server { state: Arc::default(), listener }
    }

    fn call(&self, host: &str, port: u16) {
        let mut state = self.state.0.lock().unwrap();
        state.calls.push((host.into(), port));
        if host.starts_with("stuck") && !state.has_recovered {
            drop(self.state.1.wait_while(state, |state| !state.is_released));
        }
    }

    /// Returns a service with a new resolver.
    fn service(&self) -> Service {
        let server = self.clone();
        recorder().connect_timeout(HOUR).resolver(move |host, port| {
            server.call(host, port);
            assert!(!host.ends_with("panic"), "on purpose");
            Ok(vec![server.listener.local_addr()?])
        })
    }

    fn release(&self) {
        self.state.0.lock().unwrap().is_released = true;
        self.state.1.notify_all();
    }

    /// Waits for `count` calls, and checks that no more follow.
    #[track_caller]
    fn assert_calls(&self, rig: &mut Rig, count: usize) {
        let calls = || self.state.0.lock().unwrap().calls.len();
        while calls() < count {
            rig.run_for(ms(2));
        }
        rig.run_for(ms(20));
        assert_eq!(calls(), count);
    }
}

fn connect(rig: &mut Rig, name: &str, service: &Service) -> Conn {
    rig.el.connect(name, service.clone()).unwrap()
}

fn connect_to_stuck_hosts(rig: &mut Rig, count: usize, service: &Service) -> Vec<Conn> {
    (0..count).map(|n| connect(rig, &format!("stuck{n}:1"), service)).collect()
}

#[track_caller]
fn assert_opens(rig: &mut Rig, conn: Conn) {
    assert!(rig.within(scaled(ms(3000)), |seen| seen.opened.contains(&conn)), "it did not open");
}

#[track_caller]
fn assert_connects(rig: &mut Rig, name: &str, service: &Service) {
    let conn = connect(rig, name, service);
    assert_opens(rig, conn);
}

fn stuck_work_delays_no_lookup(mut rig: Rig) {
    let server = Server::new();
    let for_work = server.clone();
    rig.el.set_max_threads(1).unwrap();
    rig.el.spawn_blocking(move || for_work.call("stuck", 0), |_, _, _| {}).unwrap();
    assert_connects(&mut rig, "good:1", &server.service());
}

fn stuck_lookups_delay_no_work_and_no_other_resolver(mut rig: Rig) {
    let server = Server::new();
    for _ in 0..5 {
        connect_to_stuck_hosts(&mut rig, 70, &server.service());
    }
    rig.el.spawn_blocking(|| (), |_, seen, _| seen.log.push("worked")).unwrap();
    assert!(rig.within(scaled(ms(3000)), |seen| seen.count("worked") == 1));
    server.assert_calls(&mut rig, 64 + 64 + 3);
    assert_connects(&mut rig, "good:1", &server.service());
}

fn a_stuck_host_delays_no_other(mut rig: Rig) {
    let server = Server::new();
    let service = server.service();
    for port in 1..=200 {
        connect(&mut rig, &format!("stuck-ports:{port}"), &service);
        let conn = connect(&mut rig, "stuck-retries:1", &service);
        rig.el.abort(conn).unwrap();
        rig.step();
    }
    assert_connects(&mut rig, "good:1", &service);
    server.assert_calls(&mut rig, 4 + 4 + 1);
}

fn many_stuck_resolvers_take_a_bounded_number_of_threads(mut rig: Rig) {
    let server = Server::new();
    let conns: Vec<_> = (0..300).map(|_| connect(&mut rig, "stuck:1", &server.service())).collect();
    server.assert_calls(&mut rig, 256);
    conns.into_iter().for_each(|conn| rig.el.abort(conn).unwrap());
    rig.el.run_until_idle(&mut rig.seen).unwrap();
}

fn an_abandoned_lookup_does_not_start_and_an_abandoned_call_gives_its_place_back(mut rig: Rig) {
    let server = Server::new();
    let service = server.service();
    let conns = connect_to_stuck_hosts(&mut rig, 100, &service);
    server.assert_calls(&mut rig, 64);
    conns.into_iter().for_each(|conn| rig.el.abort(conn).unwrap());
    rig.el.run_until_idle(&mut rig.seen).unwrap();

    let conn = connect(&mut rig, "good:1", &service);
    server.assert_calls(&mut rig, 64);
    server.release();
    assert_opens(&mut rig, conn);
    server.assert_calls(&mut rig, 65);
}

fn a_call_is_shared_by_one_host_and_port_and_outlives_its_first_connect(mut rig: Rig) {
    let server = Server::new();
    let service = server.service();
    let [first, others @ ..] = [(); 4].map(|()| connect(&mut rig, "stuck:1", &service));
    let other_port = connect(&mut rig, "stuck:2", &service);
    let other_resolver = connect(&mut rig, "stuck:1", &server.service());
    server.assert_calls(&mut rig, 3);
    rig.el.abort(first).unwrap();
    rig.step();
    server.release();
    for conn in others.into_iter().chain([other_port, other_resolver]) {
        assert_opens(&mut rig, conn);
    }
    assert!(server.state.0.lock().unwrap().calls.contains(&("stuck".into(), 2)));
}

fn a_late_connect_gets_a_new_call_once_the_others_have_left(mut rig: Rig) {
    let server = Server::new();
    let service = server.service();
    let early = connect(&mut rig, "stuck:1", &service);
    server.assert_calls(&mut rig, 1);
    server.state.0.lock().unwrap().has_recovered = true;
    rig.run_for(ms(110));
    let late = connect(&mut rig, "stuck:1", &service);
    server.assert_calls(&mut rig, 1);
    rig.el.abort(early).unwrap();
    assert_opens(&mut rig, late);
    assert_connects(&mut rig, "stuck:1", &service);
    server.assert_calls(&mut rig, 3);
}

fn a_panic_fails_every_connect_that_shares_the_call(mut rig: Rig) {
    let server = Server::new();
    let service = server.service();
    for _ in 0..3 {
        connect(&mut rig, "stuck-panic:1", &service);
    }
    server.release();
    for _ in 0..3 {
        let Reason::ConnectFailed(error) = rig.reason() else { panic!("another reason") };
        assert!(error.downcast::<ae_task::TaskError>().unwrap().is_panic());
    }
    server.assert_calls(&mut rig, 1);
    assert_connects(&mut rig, "good:1", &service);
}

fn a_child_shares_no_call_with_its_parent(mut rig: Rig) {
    let server = Server::new();
    let service = server.service();
    let conns = connect_to_stuck_hosts(&mut rig, 70, &service);
    server.assert_calls(&mut rig, 64);
    server.state.0.lock().unwrap().has_recovered = true;
    for connects_first in [true, false] {
        in_child(|| {
            rig.el.after_fork().unwrap();
            if connects_first {
                assert_connects(&mut rig, "stuck0:1", &service);
            }
            for _ in &conns {
                let Reason::ConnectFailed(error) = rig.reason() else { panic!("another reason") };
                assert_eq!(error.kind(), ErrorKind::Other);
                assert!(error.downcast::<ae_task::TaskError>().unwrap().is_lost_in_fork());
            }
            assert_connects(&mut rig, "stuck1:1", &service);
        });
    }
    server.release();
    conns.into_iter().for_each(|conn| assert_opens(&mut rig, conn));
}
