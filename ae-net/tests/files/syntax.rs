//! The syntax and the framing of requests, as RFC 9112 has them.

use crate::harness::{Client, Site, request};

/// Sends each request with another behind it. It checks the status of the first, and that the second
/// is answered only if the connection `persists`.
fn check(persists: bool, cases: &[(String, u16)]) {
    Site::new().serve(&[], |server| {
        let mut wrong = Vec::new();
        for (first, status) in cases {
            let reply = server.ask(&(first.clone() + &request("GET", "/a.txt")));
            let statuses: Vec<u16> =
                reply.split("HTTP/1.1 ").skip(1).map(|rest| rest[..3].parse().unwrap()).collect();
            let expected = if persists { vec![*status, 200] } else { vec![*status] };
            if statuses != expected || reply.contains("Connection: close") == persists {
                wrong.push(format!("{first:.100?} got {statuses:?}, not {expected:?}"));
            }
        }
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    });
}

fn with_line(line: &str) -> String {
    format!("{line}\r\nHost: here\r\n\r\n")
}

fn with_host(host: &str) -> String {
    format!("GET /a.txt HTTP/1.1\r\nHost: {host}\r\n\r\n")
}

fn with_fields(fields: &str) -> String {
    format!("GET /a.txt HTTP/1.1\r\nHost: here\r\n{fields}\r\n\r\n")
}

#[test]
fn empty_segments_are_skipped_and_never_redirect_to_another_host() {
    let site = Site::new();
    site.put("sub/index.html", "index");
    site.serve(&[], |server| {
        let mut client = Client::new(server);
        for (target, body) in [("//a.txt", "alpha"), ("///sub//", "index")] {
            assert_eq!(client.get(target), (200, body.into()), "{target}");
        }
        assert_eq!(client.get("//a.txt//").0, 404);
        for target in ["//sub", "///sub", "http://here//sub"] {
            client.send(request("GET", target));
            let head = client.head();
            assert_eq!((head.status(), head.header("Location")), (301, "/sub/"), "{target}");
        }
    });
}

#[test]
fn a_target_is_a_path_or_an_absolute_url() {
    let get = |target| request("GET", target);
    let served = ["http://there:80/a.txt", "http://[::1]/a.txt", "/a.txt?a[]=|&b=http://c/\\"];
    check(true, &served.map(|target| (get(target), 200)));
    let malformed = [
        "*",
        "here:80",
        "?q",
        "/a.txt#part",
        "/a.txt?q#part",
        "/\\there",
        "http:/a.txt",
        "http:///a.txt",
        "http://:80/a.txt",
        "http://user@here/a.txt",
        "http://here:port/a.txt",
        "ftp://here/a.txt",
    ];
    check(false, &malformed.map(|target| (get(target), 400)));
    check(true, &[(get("https://here/a.txt"), 200)]);
}

#[test]
fn there_is_one_valid_host() {
    let valid = ["", "a-b.c_d:80", "here:", "127.0.0.1", "[::1]", "[::1]:80", "%41", "\there \t"];
    check(true, &valid.map(|host| (with_host(host), 200)));
    let invalid = ["a b", "a/b", "a@b", "a:b", "a:1:2", "::1", "[::1", "[x]", "[::1]x", "%4", "é"];
    check(false, &invalid.map(|host| (with_host(host), 400)));
    let heads = [
        "GET http://here/a.txt HTTP/1.1\r\n\r\n",
        "GET /a.txt HTTP/1.0\r\nHost: here\r\nHost: here\r\n\r\n",
        "POST /a.txt HTTP/1.1\r\n\r\n",
        "GET /a.txt HTTP/1.2\r\n\r\n",
    ];
    check(false, &heads.map(|head| (head.into(), 400)));
}

#[test]
fn empty_lines_and_bare_line_feeds_are_allowed_and_stray_whitespace_is_not() {
    let allowed = [
        with_line("\r\n\n\r\nGET /a.txt HTTP/1.1") + "\r\n",
        "GET /a.txt HTTP/1.1\nHost:here\n\n".into(),
        with_fields("Empty:\r\nConnection: ,, closed ,"),
    ];
    check(true, &allowed.map(|head| (head, 200)));
    let lines = [
        " GET /a.txt HTTP/1.1",
        "\rGET /a.txt HTTP/1.1",
        "GET  /a.txt HTTP/1.1",
        "GET\t/a.txt HTTP/1.1",
        "GET /a .txt HTTP/1.1",
        "GET /a.txt HTTP/1.1 ",
        "GET /a.txt HTTP/1.1\r",
        "GET /a.txt HTTP/1.1\r\n X: x",
    ];
    check(false, &lines.map(|line| (with_line(line), 400)));
    let fields = ["X : x", ": x", "X", "X: a\rb", "X: a\0b", " ", "X: a\r\n\tb"];
    check(false, &fields.map(|field| (with_fields(field), 400)));
}

#[test]
fn a_later_minor_version_is_served_and_another_major_one_is_not() {
    let with_version = |version| with_line(&format!("GET /a.txt {version}"));
    check(true, &[(with_version("HTTP/1.2"), 200)]);
    let malformed = ["", "http/1.1", "HTTP/1", "HTTP/1.10", "HTTP/01.1", "HTTP/1.x"];
    check(false, &malformed.map(|version| (with_version(version), 400)));
    check(false, &["HTTP/0.9", "HTTP/3.0"].map(|version| (with_version(version), 505)));
}

#[test]
fn a_known_method_is_not_allowed_and_an_unknown_one_is_not_implemented() {
    let cases = [
        ("DELETE", "/a.txt", 405),
        ("OPTIONS", "*", 405),
        ("CONNECT", "here:80", 405),
        ("BREW", "/a.txt", 501),
        ("get", "/a.txt", 501),
        (&"M".repeat(9000), "/a.txt", 501),
        ("G(T", "/a.txt", 400),
    ];
    check(false, &cases.map(|(method, target, status)| (request(method, target), status)));
}

#[test]
fn a_request_line_may_have_8000_bytes() {
    let get = |length| request("GET", &format!("/a.txt?{}", "q".repeat(length)));
    check(true, &[(get(8000), 200)]);
    check(false, &[(get(9000), 414)]);
}

#[test]
fn a_body_is_never_taken_for_a_request() {
    let empty = ["Content-Length: 00", "Content-Length: 0, 0\r\nContent-Length: 0"];
    check(true, &empty.map(|fields| (with_fields(fields), 200)));
    let cases = [
        ("Content-Length: 5", 200),
        ("Content-Length: 18446744073709551616", 200),
        ("Content-Length: 5\r\nExpect: 100-continue", 200),
        ("Transfer-Encoding: , Chunked", 200),
        ("Content-Length:", 400),
        ("Content-Length: +0", 400),
        ("Content-Length: 0, 5", 400),
        ("Transfer-Encoding:", 400),
        ("Transfer-Encoding: chunked, gzip", 400),
        ("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", 400),
        ("Transfer-Encoding: chunked\r\nContent-Length: 0", 400),
        ("Transfer-Encoding: gzip, chunked", 501),
    ];
    check(false, &cases.map(|(fields, status)| (with_fields(fields), status)));
    check(false, &[(with_line("GET /a.txt HTTP/1.0\r\nTransfer-Encoding: chunked"), 400)]);
}

#[test]
fn another_protocol_is_refused_before_its_first_line_ends() {
    Site::new().serve(&["--timeout", "3600"], |server| {
        let mut client = Client::new(server);
        client.send(b"\x16\x03\x01");
        assert_eq!(client.head().status(), 400);
    });
}
