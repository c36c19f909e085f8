//! `kv`'s own service with simulated clients, on a virtual clock.

use std::time::Duration;

use ae_core::EventLoop;
use ae_net::sim::{Client, End};
use ae_testkit::sim::Sim;
use clap::Parser;

use crate::options::Options;
use crate::server::{Server, service};

const SECOND: Duration = Duration::from_secs(1);

fn run(timeout: &str, script: impl FnOnce(&Client) -> &Client) -> Client {
    let mut el = EventLoop::<Server, Sim>::new().unwrap();
    let options = Options::parse_from(["kv", "--timeout", timeout]);
    let client = Client::connect(&mut el, service(&options)).unwrap();
    script(&client);
    el.run_until_idle(&mut Server::default()).unwrap();
    client
}

/// Asks for a value of a megabyte, which is more than the connection holds.
fn download(client: &Client) -> &Client {
    client
        .send("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1000000\r\n")
        .send([b'v'; 1_000_000])
        .send("\r\nGET k\r\n")
}

const DOWNLOADED: usize = "+OK\r\n$1000000\r\n\r\n".len() + 1_000_000;

#[test]
fn a_silent_client_is_closed_at_the_timeout() {
    assert_eq!(run("60", |client| client).end(), Some((End::Normal, 60 * SECOND)));
}

#[test]
fn without_a_timeout_a_client_may_be_silent_for_a_week() {
    let client = run("0", |client| client.wait(7 * 86_400 * SECOND).send("PING\r\n"));
    assert_eq!((client.received(), client.end()), (b"+PONG\r\n".into(), None));
}

#[test]
fn even_half_a_request_restarts_the_timeout() {
    let client =
        run("60", |client| client.wait(59 * SECOND).send("PI").wait(59 * SECOND).send("NG\r\n"));
    assert_eq!(client.received(), b"+PONG\r\n");
    let (end, at) = client.end().unwrap();
    assert!(end == End::Normal && (178 * SECOND..=179 * SECOND).contains(&at), "{end:?} at {at:?}");
}

#[test]
fn a_slow_reader_is_not_idle() {
    let client = run("60", |client| download(client.read_slowly(1000, 10 * SECOND)));
    assert_eq!((client.received().len(), client.end().unwrap().0), (DOWNLOADED, End::Normal));
}

#[test]
fn a_client_that_stops_reading_is_reset() {
    let client = run("60", |client| download(client.read_slowly(0, SECOND)));
    let (end, at) = client.end().unwrap();
    assert!(end == End::Reset && (60 * SECOND..=61 * SECOND).contains(&at), "{end:?} at {at:?}");
}

#[test]
fn replies_do_not_depend_on_how_the_bytes_are_split() {
    for seed in 0..50 {
        let client = run("60", |client| {
            client
                .scramble(seed, 30 * SECOND)
                .send("SET k v\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\nQUIT\r\n")
        });
        assert_eq!(client.received(), b"+OK\r\n$1\r\nv\r\n+OK\r\n", "seed {seed}");
        assert_eq!(client.end().unwrap().0, End::Normal, "seed {seed}");
    }
}
