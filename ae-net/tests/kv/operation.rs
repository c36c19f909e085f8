//! What an operator sees: signals, statistics and slow handlers.

use std::collections::HashMap;
use std::io::{BufRead, Write};
use std::net::TcpStream;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use crate::harness::{Kv, LogFile, eventually, record};

pub(crate) fn delivers_what_it_owes_after_a_signal(backend: &str) {
    for signal in [libc::SIGTERM, libc::SIGINT] {
        let (log, value) = (LogFile::new(), "v".repeat(16 << 20));
        let kv = Kv::start(backend, &log.flags());
        let (mut client, mut idle) = (kv.connect(), kv.connect());
        client.set("k", &value);
        client.send("GET k\r\nINCR n\r\n");
        eventually("both have run", || idle.ask("GET n") == "1");
        kv.signal(signal);
        assert_eq!(idle.rest(), "");
        assert!(TcpStream::connect(kv.address).is_err());
        client.send("INCR n\r\n");
        assert!(client.reply().unwrap() == value);
        assert_eq!(client.rest(), ":1\r\n");
        drop((client, idle));
        assert_eq!(kv.exit_code(), Some(0));
        Kv::start(backend, &log.flags()).connect().expect(&[("GET n", "1")]);
    }
}

pub(crate) fn acknowledges_exactly_what_it_logged_before_a_signal(backend: &str) {
    let log = LogFile::new();
    let kv = Kv::start(backend, &log.flags());
    let writers = [(); 8].map(|()| {
        let mut client = kv.connect();
        thread::spawn(move || {
            let acknowledged = |_: &usize| {
                client.socket().write_all(b"INCR n\r\n").is_ok() && client.reply().is_some()
            };
            (0..100_000).take_while(acknowledged).count()
        })
    });
    eventually("there is load", || kv.connect().ask("GET n").parse().is_ok_and(|n: u32| n > 200));
    kv.signal(libc::SIGTERM);
    let total: usize = writers.map(|writer| writer.join().unwrap()).iter().sum();
    assert_eq!(kv.exit_code(), Some(0));
    Kv::start(backend, &log.flags()).connect().expect(&[("GET n", &total.to_string())]);
}

pub(crate) fn exits_after_the_grace_if_a_client_does_not_read(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let mut client = kv.connect();
    client.set("k", &"v".repeat(32 << 20));
    client.send("GET k\r\n");
    client.0.fill_buf().unwrap();
    let start = Instant::now();
    kv.signal(libc::SIGTERM);
    assert_eq!(kv.exit_code(), Some(0));
    assert!((5..20).contains(&start.elapsed().as_secs()), "{:?}", start.elapsed());
}

pub(crate) fn shows_the_statistics_of_the_loop(backend: &str) {
    let started = Instant::now();
    let kv = Kv::start(backend, &[]);
    // A close is told by a timer with no delay, which must not count as long overdue.
    drop(kv.connect());
    let mut client = kv.connect();
    let mut numbers = || -> HashMap<String, u128> {
        let info = client.ask("INFO loop");
        let fields = info.lines().filter_map(|line| line.strip_prefix("loop_")?.split_once(':'));
        fields.map(|(name, value)| (name.into(), value.parse().unwrap())).collect()
    };
    let totals = ["turns", "events", "timers", "asleep_usec", "busy_usec"];
    let (mean, worst) = ("timer_lateness_mean_usec", "timer_lateness_max_usec");
    let before = numbers();
    assert_eq!(before.len(), 7);
    eventually("the totals have grown, and a timer has been late", || {
        sleep(Duration::from_millis(50));
        let now = numbers();
        let grown = totals.iter().all(|&name| now[name] > before[name]);
        grown && now[worst] > 0 && now[worst] >= now[mean]
    });
    assert!(numbers()[worst] < started.elapsed().as_micros());
}

pub(crate) fn reports_a_slow_handler(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let mut client = kv.connect();
    // One request runs in one call, and this one has 256 MiB of keys to hash.
    let key = "k".repeat(64 << 20);
    client.expect(&[("SET other v", "+OK")]);
    client.send(record(&["DEL", &key, &key]));
    assert_eq!(client.reply().unwrap(), ":0");
    assert!(kv.kill().contains("held the loop for"));
}
