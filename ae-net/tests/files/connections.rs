//! Clients that are slow, idle or greedy, files that change, and the end of the server.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use crate::harness::{Client, HUGE, Site, pattern, request};

#[test]
fn an_idle_client_is_closed() {
    Site::new().serve(&["--timeout", "1"], |server| {
        let mut client = Client::new(server);
        assert_eq!(client.get("/a.txt").0, 200);
        assert_eq!(client.rest(), b"");
    });
}

#[test]
fn spare_empty_lines_after_a_request_get_no_answer() {
    Site::new().serve(&["--timeout", "2"], |server| {
        let clients = ["\r\n", "\n", "\r", "\r\n\r\n\r\n"].map(|spare| {
            let mut client = Client::new(server);
            client.send(request("GET", "/a.txt") + spare);
            (client, spare)
        });
        for (mut client, spare) in clients {
            assert_eq!(client.response().1, b"alpha");
            assert_eq!(String::from_utf8(client.rest()).unwrap(), "", "{spare:?}");
        }
    });
}

#[test]
fn empty_lines_that_trickle_in_do_not_keep_a_connection() {
    Site::new().serve(&["--timeout", "1"], |server| {
        let mut client = server.connect();
        client.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        let answer = (0..600).find_map(|_| {
            _ = client.write_all(b"\r\n");
            client.read(&mut [0]).ok()
        });
        assert_eq!(answer, Some(0));
    });
}

#[test]
fn a_head_that_trickles_in_is_refused_and_one_that_was_completed_is_not() {
    Site::new().serve(&["--timeout", "2"], |server| {
        let (mut steady, mut slow) = (Client::new(server), Client::new(server));
        let get = request("GET", "/a.txt");
        // Each answer shows that the server has also seen the start of the next head.
        let (start, end) = get.split_at(10);
        steady.send(format!("{get}{start}"));
        assert_eq!(steady.response().1, b"alpha");
        slow.send("GET /a.txt HTTP/1.1\r\nX: ");
        let (mut trickle, refused) =
            (slow.0.get_ref().try_clone().unwrap(), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                for _ in (0..600).take_while(|_| !refused.load(Ordering::Relaxed)) {
                    _ = trickle.write_all(b"x");
                    steady.send(format!("{end}{start}"));
                    assert_eq!(steady.response().1, b"alpha");
                    thread::sleep(Duration::from_millis(100));
                }
            });
            let status = slow.head().status();
            refused.store(true, Ordering::Relaxed);
            assert_eq!(status, 408);
        });
        assert_eq!(slow.rest(), b"");
        steady.send(end);
        assert_eq!(steady.response().1, b"alpha");
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_client_that_does_not_read_holds_few_descriptors() {
    let site = Site::new();
    site.put("file", pattern(17 << 10));
    site.serve(&[], |server| {
        let descriptors =
            || std::fs::read_dir(format!("/proc/{}/fd", server.child.id())).unwrap().count();
        let (mut greedy, mut other) = (Client::new(server), Client::new(server));
        assert_eq!(other.get("/a.txt").0, 200);
        let before = descriptors();
        greedy.send((request("GET", "/a.txt") + &request("GET", "/file")).repeat(800));
        for _ in 0..100 {
            assert_eq!(other.get("/a.txt").0, 200);
            assert!(descriptors() <= before + 20, "{before} became {}", descriptors());
        }
        (0..1600).for_each(|_| assert_eq!(greedy.response().0.status(), 200));
    });
}

#[test]
fn a_file_that_shrinks_ends_its_download_with_a_reset() {
    let site = Site::new();
    site.serve(&[], |server| {
        let file = File::create(site.path("huge")).unwrap();
        file.set_len(HUGE as u64).unwrap();
        let mut client = Client::new(server);
        client.send(request("GET", "/huge"));
        assert_eq!(client.head().status(), 200);
        file.set_len(0).unwrap();
        let error = client.0.read_to_end(&mut Vec::new()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        assert_eq!(Client::new(server).get("/a.txt").0, 200);
    });
}

#[test]
fn sigterm_closes_idle_connections_and_lets_a_download_finish() {
    let (site, content) = (Site::new(), pattern(HUGE));
    site.put("huge", &content);
    site.serve(&["--timeout", "3600"], |server| {
        let [mut idle, mut downloading, mut leaving] = [(); 3].map(|()| Client::new(server));
        assert_eq!(idle.get("/a.txt").0, 200);
        for client in [&mut downloading, &mut leaving] {
            client.send(request("GET", "/huge"));
            assert_eq!(client.head().status(), 200);
        }
        server.terminate();
        assert_eq!(idle.rest(), b"");
        assert!(TcpStream::connect(server.address()).is_err());
        drop((idle, leaving));
        assert!(downloading.rest() == content);
        drop(downloading);
        assert_eq!(server.line(), None, "it exits with nothing to report");
    });
}
