//! Simulated clients and networks on a virtual clock.

use std::io::ErrorKind;
use std::time::Duration;

use ae_core::{Time, Turn};
use ae_net::sim::{__private as bare, Client, End, Network};
use ae_net::{Address, Bytes, Net, Reason};
use ae_testkit::sim::Sim;
use test_support::pattern;

const SECOND: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Seen {
    /// Each call of `on_data`: the virtual second, and the bytes.
    data: Vec<(u64, Vec<u8>)>,
    closed: Vec<(Reason, u64)>,
}

type Loop = ae_core::EventLoop<Seen, Sim>;
type Service = ae_net::Service<Seen, Sim>;

fn echo() -> Service {
    Service::new()
        .on_data(|el, seen, conn, data| {
            seen.data.push((el.now().as_nanos() / 1_000_000_000, data.into()));
            _ = el.write(conn, data);
            data.len()
        })
        .on_close(|el, seen, conn, reason| seen.closed.push((reason, el.unsent(conn).unwrap())))
}

fn run(service: Service, script: impl FnOnce(&Client) -> &Client) -> (Client, Seen) {
    let (mut el, mut seen) = (Loop::new().unwrap(), Seen::default());
    let client = Client::connect(&mut el, service).unwrap();
    script(&client);
    el.run_until_idle(&mut seen).unwrap();
    assert_eq!(el.io_count(), 0, "a simulated connection has no descriptor");
    (client, seen)
}

#[test]
fn bytes_arrive_at_their_virtual_times_and_a_half_close_ends_cleanly() {
    let (client, seen) =
        run(echo(), |c| c.send("a").wait(5 * SECOND).send("b").wait(SECOND).close_write());
    assert_eq!(seen.data, [(0, b"a".into()), (5, b"b".into())]);
    assert_eq!((client.received(), client.end()), (b"ab".into(), Some((End::Normal, 6 * SECOND))));
    assert!(matches!(seen.closed[..], [(Reason::PeerClosed, 0)]));
}

#[test]
fn input_comes_before_a_reset() {
    let (client, seen) = run(echo(), |c| c.read_slowly(0, SECOND).send("last").reset());
    assert_eq!((seen.data, client.received()), (vec![(0, b"last".into())], vec![]));
    assert!(
        matches!(&seen.closed[..], [(Reason::Error(e), 4)] if e.kind() == ErrorKind::ConnectionReset)
    );
}

#[test]
fn a_client_that_does_not_read_is_held_back_and_loses_nothing() {
    let sent = pattern(2 << 20);
    let (mut el, mut seen) = (Loop::new().unwrap(), Seen::default());
    let client = Client::connect(&mut el, echo()).unwrap();
    client.read_slowly(10_000, 100 * SECOND).send(&sent).close_write();
    el.call_after(SECOND, |el, _| el.stop());
    el.run(&mut seen).unwrap();
    assert!((256 << 10..=320 << 10).contains(&el.queued(client.conn()).unwrap()));
    assert_eq!(client.received().len(), 10_000);

    client.read_slowly(usize::MAX, Duration::ZERO);
    el.call_after(SECOND, |el, _| el.shutdown(Duration::ZERO, |_, _| {}));
    el.run_until_idle(&mut seen).unwrap();
    assert!(matches!(seen.closed[..], [(Reason::CloseTimeout, 1..)]));
    assert_eq!(client.end(), Some((End::Reset, 2 * SECOND)));

    let (client, seen) = run(echo(), |c| c.read_slowly(10_000, SECOND).send(&sent).close_write());
    assert!(client.received() == sent && matches!(seen.closed[..], [(Reason::PeerClosed, 0)]));
    assert_eq!(client.end(), Some((End::Normal, 210 * SECOND)));
}

#[test]
fn a_close_that_the_client_does_not_take_times_out() {
    let service = echo().on_open(|el, _, conn| {
        el.write(conn, pattern(100_000)).and_then(|_| el.close(conn)).unwrap()
    });
    let (client, seen) = run(service, |c| c.read_slowly(0, SECOND));
    assert!(matches!(seen.closed[..], [(Reason::CloseTimeout, 100_000)]));
    assert!(matches!(client.end(), Some((End::Reset, at)) if at.as_secs() / 2 == 15));
}

#[test]
fn a_seed_decides_the_pieces_and_never_the_bytes() {
    let sent = pattern(3000);
    let pieces = |seed| {
        let (client, seen) =
            run(echo(), |c| c.scramble(seed, 9 * SECOND).send(&sent).close_write());
        assert!(client.received() == sent && seen.closed[0].0.is_clean(), "seed {seed}");
        seen.data
    };
    let runs: Vec<_> = (0..30).map(pieces).collect();
    assert!((0..30).map(pieces).eq(runs.iter().cloned()));
    assert!(runs.windows(2).all(|pair| pair[0] != pair[1]));
    assert!(runs.iter().flatten().any(|(_, piece)| piece.len() == 1));
    assert!(runs.iter().flatten().any(|&(second, _)| second > 9));
}

#[test]
fn files_and_shared_buffers_are_sent_in_order() {
    let whole = std::fs::read(file_name()).unwrap();
    let service = echo().on_open(|el, _, conn| {
        let file = std::fs::File::open(file_name()).unwrap();
        el.write(conn, "head").and_then(|_| el.send_file(conn, file, 10..200_000)).unwrap();
        el.write_shared(conn, Bytes::from(pattern(5000))).and_then(|_| el.close(conn)).unwrap();
    });
    let (client, seen) = run(service, |c| c.scramble(1, SECOND));
    assert!(client.received() == [b"head", &whole[10..200_000], &pattern(5000)].concat());
    assert!(matches!(seen.closed[..], [(Reason::Closed, 0)]));
}

fn file_name() -> std::path::PathBuf {
    std::env::current_exe().unwrap()
}

#[test]
fn two_clients_can_be_relayed() {
    let (mut el, sent) = (Loop::new().unwrap(), pattern(500_000));
    let [a, b] = [(); 2].map(|()| Client::connect(&mut el, echo()).unwrap());
    el.relay(a.conn(), b.conn()).unwrap();
    assert!(el.peer_address(a.conn()).unwrap().tcp().is_some() && el.socket(a.conn()).is_err());
    a.send(&sent).close_write();
    b.read_slowly(30_000, SECOND).wait(100 * SECOND).send("thanks").close_write();
    el.run_until_idle(&mut Seen::default()).unwrap();
    assert!(b.received() == sent && a.received() == b"thanks");
    assert_eq!((a.end(), el.connection_count()), (Some((End::Normal, 100 * SECOND)), 0));
}

#[test]
fn a_half_close_is_seen_before_the_reset_that_follows_it() {
    let service = echo().on_end(|_, seen, _, _| seen.data.push((0, b"end".into())));
    let (_, seen) = run(service.clone(), |c| c.close_write().reset());
    assert_eq!(seen.data, [(0, b"end".into())]);
    assert!(run(service, Client::reset).1.data.is_empty());
}

#[test]
fn max_connections_turns_a_client_away_until_another_has_left() {
    let (mut el, service) = (Loop::new().unwrap(), echo().max_connections(1));
    Client::connect(&mut el, service.clone()).unwrap().close_write();
    let refusal = Client::connect(&mut el, service.clone()).unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::QuotaExceeded);
    el.run_until_idle(&mut Seen::default()).unwrap();
    Client::connect(&mut el, service).unwrap();
}

#[test]
fn the_rules_hold_in_random_orders() {
    simulate::check(simulate::Layer::Records, 1500);
}

/// Sends 100 KB through a proxy to an echo server, and lets `disturb` act after a second.
fn through_a_proxy(seed: u64, disturb: fn(&Network)) -> Seen {
    let (mut el, mut seen) = (Loop::new().unwrap(), Seen::default());
    let network = Network::install(&mut el, seed);
    network.set_delay(SECOND / 10);
    network.set_buffer_size(5000);
    let upstream = Service::new()
        .keepalive(5 * SECOND)
        .on_data(|el, _, conn, data| el.write(conn, data).map_or(0, |_| data.len()));
    el.listen("localhost:7", upstream).unwrap();
    let proxy = Service::new().on_open(|el, _, client| {
        let server = el.connect("localhost:7", Service::new().keepalive(5 * SECOND)).unwrap();
        el.relay(client, server).unwrap();
    });
    el.listen("10.0.0.1:80", proxy).unwrap();
    let client = echo().on_data(|el, seen, _, data| {
        seen.data.push((el.now().as_nanos(), data.into()));
        data.len()
    });
    let conn = el.connect("10.0.0.1:80", client).unwrap();
    el.write(conn, pattern(100_000)).and_then(|_| el.close_write(conn)).unwrap();
    el.call_after(SECOND, move |_, _| disturb(&network));
    el.run_until_idle(&mut seen).unwrap();
    assert_eq!(el.io_count(), 0, "a simulated network has no descriptor");
    assert!(el.now().as_nanos() < 30_000_000_000, "it took until {:?}", el.now());
    seen
}

#[test]
fn a_seed_decides_a_networks_packets_and_never_the_bytes() {
    let [first, again, other] = [1, 1, 2].map(|seed| through_a_proxy(seed, |_| {}));
    assert!(first.data == again.data && first.data != other.data);
    for seen in [first, other, through_a_proxy(3, |network| network.set_failure_rate(0.2))] {
        assert!(seen.data.into_iter().flat_map(|piece| piece.1).eq(pattern(100_000)));
        assert!(matches!(seen.closed[..], [(Reason::PeerClosed, 0)]));
    }
}

#[test]
fn a_client_is_reset_when_the_upstream_is_reset_or_vanishes() {
    let disturbances: [fn(&Network); 2] =
        [|network| network.reset("127.0.0.1:7"), |network| network.vanish("127.0.0.1:7")];
    for disturb in disturbances {
        let seen = through_a_proxy(1, disturb);
        assert!(
            matches!(&seen.closed[..], [(Reason::Error(e), 1..)] if e.kind() == ErrorKind::ConnectionReset)
        );
    }
}

/// The rest of the output is short, so a backend with completions would take it though the kernel is full.
#[test]
fn a_peer_that_never_reads_times_out_at_most_an_eighth_late() {
    for address in [Address::Unix("/peer".into()), ([10, 0, 0, 1], 80).into()] {
        for has_completions in [false, true] {
            let (mut el, mut seen) = (Loop::new().unwrap(), Seen::default());
            let network = Network::install(&mut el, 0);
            network.set_delay(Duration::ZERO);
            network.set_buffer_size(10_000);
            if has_completions {
                bare::imitate_completions(&network);
            }
            let _peer = bare::listen(&network, &address, 1).unwrap();
            let conn = el.connect(address.clone(), echo().idle_timeout(8 * SECOND)).unwrap();
            _ = el.write(conn, pattern(if address.tcp().is_some() { 21_000 } else { 11_000 }));
            while seen.closed.is_empty() {
                el.turn(&mut seen, Turn::FULL).unwrap();
            }
            assert!(matches!(seen.closed[..], [(Reason::IdleTimeout, _)]));
            let took = el.now() - Time::default();
            assert!((8 * SECOND..=9 * SECOND).contains(&took), "{took:?} at {address}");
        }
    }
}

#[test]
fn only_an_installed_network_takes_the_place_of_the_system() {
    let mut el = Loop::new().unwrap();
    Client::connect(&mut el, echo()).unwrap();
    let real = el.listen("127.0.0.1:0", echo()).unwrap();
    Network::install(&mut el, 0);
    let simulated = el.listen("127.0.0.1:80", echo()).unwrap();
    assert!(el.listener_socket(real).is_ok() && el.listener_socket(simulated).is_err());
    assert_eq!(el.listen("0.0.0.0:80", echo()).unwrap_err().kind(), ErrorKind::AddrInUse);
}
