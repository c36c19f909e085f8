//! What is answered, and what is refused.

use crate::harness::{Kv, eventually};

pub(crate) fn answers_as_redis_does(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let mut client = kv.connect();
    client.expect(&[
        ("\r\npInG", "+PONG"),
        (r#"ECHO "a\r\n\x00 b""#, "a\r\n\0 b"),
        ("SET k 1 XX", "$-1"),
        ("SET k 1 NX EX 1000", "+OK"),
        ("SET k 5 NX", "$-1"),
        ("INCR k", ":2"),
        ("SET k 9223372036854775807 XX", "+OK"),
        ("TTL k", ":-1"),
        ("INCR k", "-ERR increment or decrement would overflow"),
        ("SET k 01", "+OK"),
        ("INCR k", "-ERR value is not an integer or out of range"),
        ("EXPIRE k +1", "-ERR value is not an integer or out of range"),
        ("EXPIRE k -0", "-ERR value is not an integer or out of range"),
        ("SET k v NX XX", "-ERR syntax error"),
        ("SET k v EX 1 PX 1", "-ERR syntax error"),
        ("SET k v EX 0", "-ERR invalid expire time in 'set' command"),
        ("EXPIRE k 9223372036854775807", "-ERR invalid expire time in 'expire' command"),
        ("GET k", "01"),
        ("DEL k k other", ":1"),
        ("EXPIRE k 1", ":0"),
        ("INCR k", ":1"),
        ("EXPIRE k -1", ":1"),
        ("TTL k", ":-2"),
        ("GET", "-ERR wrong number of arguments for 'get' command"),
        (r#""a\r\n+b" c"#, "-ERR unknown command 'a  +b', with args beginning with: 'c' "),
        ("COMMAND DOCS", "*0"),
    ]);
    let clients = client.ask("INFO clients");
    let memory = clients.strip_prefix("# Clients\r\nconnected_clients:1\r\nmem_clients_normal:");
    assert!(memory.is_some_and(|bytes| bytes.trim_end().parse::<u32>().is_ok()), "{clients}");
    client.send("CONFIG GET save\r\nQUIT\r\nPING\r\n");
    assert_eq!(client.rest(), "*2\r\n$4\r\nsave\r\n$0\r\n\r\n+OK\r\n");
}

pub(crate) fn expires_keys_that_nobody_reads(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let mut client = kv.connect();
    client.expect(&[("SET stays v EX 1000", "+OK")]);
    client.send((0..5000).map(|n| format!("SET {n} v PX 50\n")).collect::<String>());
    (0..5000).for_each(|_| assert_eq!(client.reply().unwrap(), "+OK"));
    eventually("they are gone", || client.ask("INFO").contains("keys=1,expires=1"));
}

pub(crate) fn refuses_bad_requests_and_closes(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let long = "x".repeat(8 << 20);
    let bad = ["*x", "*1048577", "*1\r\n$67108865", "*1\r\n$-1", "*1\r\n:", "*1\r\n$1\r\nab"];
    for request in bad.into_iter().chain(["GET \"k\n", "GET 'a'b\n", &long]) {
        let mut client = kv.connect();
        client.send(format!("PING\r\n{request}"));
        let replies = client.rest();
        assert!(replies.starts_with("+PONG\r\n-ERR Protocol error: "), "{replies}");
        assert_eq!(replies.lines().count(), 2);
    }
}

pub(crate) fn explains_why_it_cannot_start(backend: &str) {
    let kv = Kv::start(backend, &[]);
    let port = kv.address.port().to_string();
    for (flags, complaint) in [
        (["--port", &port], "cannot listen on 127.0.0.1:"),
        (["--port", "70000"], "invalid value"),
        (["--appendonly", env!("CARGO_TARGET_TMPDIR")], "cannot use the log"),
    ] {
        let said = Kv::try_start("", backend, &flags).err().unwrap();
        assert!(said.contains(complaint), "{said}");
    }
}
