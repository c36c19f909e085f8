//! The append-only log.

use std::io::Write;
use std::time::Duration;
use std::{fs, thread};

use crate::harness::{Kv, LogFile, eventually, record};

pub(crate) fn keeps_acknowledged_writes_through_a_kill(backend: &str) {
    let log = LogFile::new();
    let kv = Kv::start(backend, &log.flags());
    let writers = [0, 1, 2, 3, 4, 5, 6, 7].map(|id| {
        let mut client = kv.connect();
        thread::spawn(move || {
            let acknowledged = |n: &usize| {
                let request = format!("SET {id}:{n} {n}\r\nINCR total\r\n");
                client.socket().write_all(request.as_bytes()).is_ok()
                    && client.reply().and_then(|_| client.reply()).is_some()
            };
            (0..100_000).take_while(acknowledged).count()
        })
    });
    let mut watcher = kv.connect();
    eventually("there is load", || watcher.ask("GET total").parse().is_ok_and(|n: u32| n > 400));
    let port = kv.address.port().to_string();
    kv.kill();

    let kv = Kv::start(backend, &["--appendonly", &log.0, "--port", &port]);
    let (mut client, mut total) = (kv.connect(), 0);
    for (id, writer) in writers.into_iter().enumerate() {
        for n in 0..writer.join().unwrap() {
            assert_eq!(client.ask(&format!("GET {id}:{n}")), n.to_string());
            total += 1;
        }
    }
    assert!((total..=total + 8).contains(&client.ask("GET total").parse().unwrap()));
}

pub(crate) fn keeps_deadlines_through_a_restart(backend: &str) {
    let log = LogFile::new();
    let kv = Kv::start(backend, &log.flags());
    let mut client = kv.connect();
    client.expect(&[("SET reborn 7 PX 1", "+OK")]);
    thread::sleep(Duration::from_millis(5));
    // One write, so that they run together however slow the disk is.
    client.send("INCR reborn\nSET dies 1 PX 500\nINCR dies\nSET kept v PX 500\nEXPIRE kept 1000\n");
    let replies = [(); 5].map(|()| client.reply().unwrap());
    assert_eq!(replies, [":1", "+OK", ":2", "+OK", ":1"]);
    kv.kill();
    thread::sleep(Duration::from_millis(600));

    let kv = Kv::start(backend, &log.flags());
    let mut client = kv.connect();
    client.expect(&[("GET reborn", "1"), ("TTL reborn", ":-1"), ("GET dies", "$-1")]);
    assert!((900..1000).contains(&client.ask("TTL kept")[1..].parse().unwrap()));
}

/// Every kind of record, as the first release writes it. These bytes never change.
pub(crate) fn opens_a_log_of_the_first_release(backend: &str) {
    const LOG: &str = "*3\r\n$3\r\nSET\r\n$5\r\nplain\r\n$3\r\na b\r\n\
        *5\r\n$3\r\nSET\r\n$6\r\nfuture\r\n$1\r\n1\r\n$4\r\nPXAT\r\n$14\r\n32503680000000\r\n\
        *3\r\n$3\r\nSET\r\n$4\r\npast\r\n$1\r\n2\r\n\
        *3\r\n$9\r\nPEXPIREAT\r\n$4\r\npast\r\n$13\r\n1000000000000\r\n\
        *3\r\n$3\r\nSET\r\n$4\r\ngone\r\n$1\r\n3\r\n\
        *2\r\n$3\r\nDEL\r\n$4\r\ngone\r\n";
    let log = LogFile::new();
    fs::write(&log.0, LOG).unwrap();
    let kv = Kv::start(backend, &log.flags());
    let mut client = kv.connect();
    client.expect(&[("GET plain", "a b"), ("TTL plain", ":-1"), ("GET future", "1")]);
    client.expect(&[("GET past", "$-1"), ("GET gone", "$-1")]);
    assert!(client.ask("TTL future")[1..].parse::<i64>().unwrap() > 0);
}

pub(crate) fn drops_a_torn_record(backend: &str) {
    let (log, whole, last) = (LogFile::new(), record(&["SET", "a", "1"]), record(&["DEL", "a"]));
    for cut in [1, 3, 4, 9, 13, last.len() - 1] {
        fs::write(&log.0, whole.clone() + &last[..cut]).unwrap();
        let kv = Kv::start(backend, &log.flags());
        kv.connect().expect(&[("INCR a", ":2")]);
        assert!(kv.kill().contains("torn"));
        assert_eq!(
            fs::read_to_string(&log.0).unwrap(),
            whole.clone() + &record(&["SET", "a", "2"])
        );
    }
}

pub(crate) fn refuses_a_corrupt_or_busy_log(backend: &str) {
    let (log, good) = (LogFile::new(), record(&["SET", "a", "1"]));
    let damage = [("*", "?"), ("SET", "SXT"), ("$3", "$2"), ("$1", "$999"), ("*3", "*9")];
    for (from, to) in damage {
        let text = format!("{good}{}{good}", good.replacen(from, to, 1));
        fs::write(&log.0, &text).unwrap();
        let said = Kv::try_start("", backend, &log.flags()).err().unwrap();
        assert!(said.contains(&format!("offset {}", good.len())), "{said}");
        assert_eq!(fs::read_to_string(&log.0).unwrap(), text);
    }
    fs::write(&log.0, good).unwrap();
    let _first = Kv::start(backend, &log.flags());
    assert!(Kv::try_start("", backend, &log.flags()).err().unwrap().contains("another kv"));
}

pub(crate) fn exits_without_acknowledging_a_failed_write(backend: &str) {
    let log = LogFile::new();
    let kv = Kv::try_start("ulimit -f 1;", backend, &log.flags()).unwrap();
    let mut client = kv.connect();
    client.set("small", "v");
    client.send(record(&["SET", "big", &"v".repeat(4096)]));
    assert_eq!(client.reply(), None);
    assert!(kv.kill().contains("cannot write the log"));
    assert_eq!(fs::read_to_string(&log.0).unwrap(), record(&["SET", "small", "v"]));
    let kv = Kv::start(backend, &log.flags());
    kv.connect().expect(&[("GET small", "v"), ("GET big", "$-1")]);
}
