//! Clients that are large, slow, abrupt or many.

use std::io::{Read, Write};
use std::net::Shutdown;
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::harness::{Kv, eventually, record};

pub(crate) fn takes_the_largest_value_and_gives_the_memory_back(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let (mut client, value) = (kv.connect(), "01234567".repeat(8 << 20));
    client.set("k", &value);
    assert!(client.ask("GET k") == value);
    client.expect(&[("DEL k", ":1")]);
    eventually("the buffers have shrunk", || kv.resident_mib() < 40);
}

pub(crate) fn sends_the_value_that_a_key_had_when_it_was_read(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let mut client = kv.connect();
    let sizes =
        [20, 20, 17, 4095, 4096, 4096, 400_000, 400_000, 390_000, 400_000, 0, 8 << 20, 8 << 20];
    let values: Vec<_> =
        sizes.iter().zip('a'..).map(|(&size, letter)| letter.to_string().repeat(size)).collect();
    // Nothing is read until all is sent, so earlier replies are still queued when a key is set again.
    values.iter().for_each(|value| client.send(record(&["SET", "k", value]) + "GET k\r\n"));
    client.send("DEL k\r\n");
    for value in &values {
        assert_eq!(client.reply().unwrap(), "+OK");
        assert!(client.reply().unwrap() == *value, "the value of {} bytes differs", value.len());
    }
    assert_eq!(client.reply().unwrap(), ":1");
}

pub(crate) fn holds_back_a_client_that_does_not_read(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let (mut other, value) = (kv.connect(), "v".repeat(1 << 20));
    other.set("k", &value);
    let mut greedy = kv.connect();
    let requests = "GET k\r\n".repeat(150_000);
    greedy.send(&requests);
    greedy.socket().set_write_timeout(Some(Duration::from_millis(300))).unwrap();
    let blocked = (0..200).any(|_| greedy.socket().write_all(requests.as_bytes()).is_err());
    assert!(blocked && kv.resident_mib() < 128, "{} MiB", kv.resident_mib());
    other.expect(&[("PING", "+PONG")]);
    (0..40).for_each(|_| assert!(greedy.reply().unwrap() == value));
    drop(greedy);
    eventually("it is gone", || other.ask("INFO").contains("connected_clients:1\r"));
}

pub(crate) fn answers_a_long_pipeline_after_a_half_close(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let (mut client, text) = (kv.connect(), "t".repeat(4000));
    let count = 12_000;
    client.send(record(&["ECHO", &text]).repeat(count));
    client.socket().shutdown(Shutdown::Write).unwrap();
    assert!(client.rest() == format!("$4000\r\n{text}\r\n").repeat(count));
}

pub(crate) fn delivers_replies_despite_input_after_quit(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let (mut client, value) = (kv.connect(), "v".repeat(2 << 20));
    client.set("k", &value);
    client.send(format!("GET k\r\nQUIT\r\n{}", "DEL k\r\n".repeat(1 << 20)));
    assert!(client.reply().unwrap() == value);
    assert_eq!(client.rest(), "+OK\r\n");
    eventually("the linger ends", || client.socket().write_all(b"DEL k\r\n").is_err());
    kv.connect().expect(&[("TTL k", ":-1")]);
}

pub(crate) fn times_out_the_idle_but_not_a_slow_reader(backend: &str) {
    let kv = Kv::start(backend, &["--timeout", "1"]);
    let start = Instant::now();
    assert_eq!(kv.connect().rest(), "");
    assert!(start.elapsed() >= Duration::from_secs(1));

    let value = "v".repeat(16 << 20);
    // Making the request can take longer than the timeout, so that comes before the connect.
    let request = record(&["SET", "k", &value]);
    let mut slow = kv.connect();
    slow.send(request);
    assert_eq!(slow.reply().unwrap(), "+OK");
    slow.send("GET k\r\n");
    let mut piece = vec![0; 64 << 10];
    for _ in 0..40 {
        slow.0.read_exact(&mut piece).unwrap();
        sleep(Duration::from_millis(60));
    }
    assert_eq!(40 * piece.len() + slow.rest().len(), "$16777216\r\n\r\n".len() + value.len());
}

pub(crate) fn rests_and_recovers_when_out_of_descriptors(backend: &str) {
    // Twenty clients fit only if the server raises its soft limit.
    let kv = Kv::try_start("ulimit -Sn 16; ulimit -Hn 40;", backend, &[]).unwrap();
    let mut clients: Vec<_> = (0..60).map(|_| kv.connect()).collect();
    clients[20].expect(&[("PING", "+PONG")]);
    let before = kv.cpu_ticks();
    sleep(Duration::from_millis(500));
    assert!(kv.cpu_ticks() - before < 10, "it spins");
    clients.into_iter().for_each(|mut client| client.expect(&[("PING", "+PONG")]));
    assert!(kv.kill().contains("cannot accept for now"));
}

pub(crate) fn stays_within_its_budget_for_clients(backend: &str) {
    let kv = Kv::start(backend, &["--maxmemory-clients", "16000000"]);
    let mut polite = kv.connect();
    polite.set("k", &"v".repeat(3000));
    let half_a_value =
        format!("*3\r\n$3\r\nSET\r\n$1\r\nx\r\n$60000000\r\n{}", "v".repeat(6 << 20));
    let unread_replies = "GET k\r\n".repeat(4000);
    let mut greedy = Vec::new();
    for request in [&half_a_value, &unread_replies].repeat(15) {
        greedy.push(kv.connect());
        // The client may be closed before it has sent everything.
        _ = greedy.last().unwrap().socket().write_all(request.as_bytes());
        polite.expect(&[("PING", "+PONG")]);
        assert!(kv.resident_mib() < 16 + 32, "{} MiB are resident", kv.resident_mib());
    }
    assert!(kv.kill().contains("--maxmemory-clients"));
}
