//! What is answered, and what is refused.

use crate::harness::{Client, Site, pattern, request};

#[test]
fn a_pipeline_of_every_size_is_answered_in_order() {
    let (site, sizes) = (Site::new(), [0, 1, 1 << 20, 16 << 10, (16 << 10) + 1, 3_000_001, 2]);
    sizes.iter().for_each(|&size| site.put(&size.to_string(), pattern(size)));
    site.serve(&[], |server| {
        let mut client = Client::new(server);
        let both =
            |size| ["HEAD", "GET"].map(|method| request(method, &format!("/{size}"))).concat();
        client.send(sizes.map(both).concat() + &request("HEAD", "/missing"));
        client.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        for size in sizes {
            assert_eq!(client.head().header("Content-Length"), size.to_string());
            let (head, body) = client.response();
            assert!(head.status() == 200 && body == pattern(size), "{size} bytes");
        }
        assert_eq!(client.head().status(), 404);
        assert_eq!(client.rest(), b"");
    });
}

#[test]
fn a_target_is_decoded_once_and_its_query_is_ignored() {
    let site = Site::new();
    for name in ["index.html", "sub/dir/index.html", "a b+é", "%41", "..a", "bare/x"] {
        site.put(name, name);
    }
    site.serve(&[], |server| {
        let mut client = Client::new(server);
        for (target, name) in [
            ("/", "index.html"),
            ("/sub/dir/?q=/../", "sub/dir/index.html"),
            ("/a%20b+%c3%A9", "a b+é"),
            ("/%2541", "%41"),
            ("/..a", "..a"),
            ("http://here/bare/x", "bare/x"),
            ("HTTP://here?q", "index.html"),
        ] {
            assert_eq!(client.get(target), (200, name.into()), "{target}");
        }
        for target in ["/missing", "/bare/", "/a.txt/", "/a.txt/x", &"/long".repeat(1000)] {
            assert_eq!(client.get(target).0, 404, "{target}");
        }
        for target in ["/%", "/%4", "/%zz", "/%+1"] {
            assert_eq!(client.get(target).0, 400, "{target}");
        }
        client.send(request("GET", "/sub/d%69r?q"));
        let head = client.head();
        assert_eq!((head.status(), head.header("Location")), (301, "/sub/d%69r/?q"));
    });
}

#[test]
fn the_content_type_follows_the_extension() {
    let site = Site::new();
    ["index.html", "b.min.JS", "png"].iter().for_each(|name| site.put(name, ""));
    site.serve(&[], |server| {
        let mut client = Client::new(server);
        for (target, media_type) in [
            ("/", "text/html; charset=utf-8"),
            ("/b.min.JS", "text/javascript"),
            ("/png", "application/octet-stream"),
        ] {
            client.send(request("GET", target));
            let head = client.head();
            assert_eq!(head.header("Content-Type"), media_type);
            assert!(httpdate::parse_http_date(head.header("Date")).is_ok());
        }
    });
}

#[test]
fn a_connection_persists_as_its_version_and_its_headers_say() {
    Site::new().serve(&[], |server| {
        for (rest, connection, answers) in [
            ("HTTP/1.0", "close", 1),
            ("HTTP/1.0\r\nConnection: Keep-Alive", "keep-alive", 2),
            ("HTTP/1.1\r\nHost: here", "keep-alive", 2),
            ("HTTP/1.1\r\nHost: here\r\nContent-Length: 0", "keep-alive", 2),
            ("HTTP/1.1\r\nHost: here\r\nconnection: TE, Close", "close", 1),
        ] {
            let reply = server.ask(&format!("GET /a.txt {rest}\r\n\r\n").repeat(2));
            assert_eq!(reply.matches("\r\n\r\nalpha").count(), answers, "{rest}");
            assert!(reply.contains(&format!("\r\nConnection: {connection}\r\n")), "{reply}");
        }
    });
}

#[test]
fn nothing_is_answered_after_a_refused_request() {
    let get = |headers: &str| format!("GET /a.txt HTTP/1.1\r\nHost: here\r\n{headers}\r\n");
    let next = get("");
    let of_size = |size: usize| get(&format!("X: {}\r\n", "x".repeat(size - next.len() - 5)));
    Site::new().serve(&[], |server| {
        for (refused, status) in [
            (get("Content-Length: 0\r\ncontent-length: 5\r\n"), 400),
            (get("Content-Length: -1\r\n"), 400),
            (get("Content-Length : 5\r\n"), 400),
            (get("X: folded\r\n Content-Length: 5\r\n"), 400),
            (get("Host: there\r\n"), 400),
            ("GET /a.txt HTTP/1.1\r\n\r\n".into(), 400),
            ("GET /a.txt HTTP/2.0\r\n\r\n".into(), 505),
            (request("GET", "a.txt"), 400),
            (request("GET", "/a.txt\0"), 400),
            (request("POST", "/a.txt"), 405),
            (of_size(8193), 431),
            (of_size(1 << 20), 431),
            (get(&"X: x\r\n".repeat(64)), 431),
            ("\r\n".repeat(4096), 431),
        ] {
            let mut client = Client::new(server);
            client.send(of_size(8192) + &refused + &next);
            assert_eq!(client.response().1, b"alpha");
            let head = client.head();
            assert_eq!(
                (head.status(), head.header("Connection")),
                (status, "close"),
                "{refused:.80}"
            );
            assert_eq!(client.rest(), b"", "{refused:.80}");
        }
    });
}
