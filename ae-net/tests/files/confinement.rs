//! Only regular files under the root are served.

use std::fs;
use std::os::unix::fs::symlink;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use nix::sys::stat::{Mode, SFlag, mknod, stat};

use crate::harness::{Client, Site};

#[test]
fn no_spelling_of_a_path_leaves_the_root() {
    let site = Site::new();
    site.put("sub/x", "");
    let absolute = fs::canonicalize(site.path("../outside/secret")).unwrap();
    let encoded: String =
        absolute.to_str().unwrap().bytes().map(|byte| format!("%{byte:02x}")).collect();
    site.serve(&[], |server| {
        let mut client = Client::new(server);
        for target in [
            "/..",
            "/./a.txt",
            "/../outside/secret",
            "/sub/../../outside/secret",
            "/%2e%2E/outside/secret",
            "/.%2e/outside/secret",
            "/..%2foutside%2fsecret",
            "/..%00/outside/secret",
            "/a.txt%00.html",
            "//../outside/secret",
            "/sub//..//../outside/secret",
            "http://here/../outside/secret",
            &format!("/{encoded}"),
        ] {
            assert_eq!(client.get(target), (400, String::new()), "{target}");
        }
        assert_eq!(client.get("/%252e%252e/outside/secret").0, 404);
        // An absolute path after the first slash is still looked up under the root.
        for start in ["/", "//", "http://here/"] {
            let target = format!("{start}{}", encoded.replace("%2f", "/"));
            assert_eq!(client.get(&target), (404, String::new()), "{target}");
        }
    });
}

#[test]
fn symbolic_links_are_not_followed() {
    let site = Site::new();
    symlink("../outside/secret", site.path("file")).unwrap();
    symlink("../outside/secret", site.path("index.html")).unwrap();
    symlink(site.path("../outside"), site.path("directory")).unwrap();
    symlink("a.txt", site.path("inside")).unwrap();
    site.serve(&[], |server| {
        let mut client = Client::new(server);
        for target in ["/file", "/", "/directory", "/directory/secret", "/inside"] {
            assert_eq!(client.get(target), (404, String::new()), "{target}");
        }
    });
}

#[test]
fn a_link_that_is_swapped_in_meanwhile_is_not_followed() {
    for (swapped, destination) in [("sub", "../outside"), ("sub/secret", "../../outside/secret")] {
        let site = Site::new();
        site.put("sub/secret", "public");
        symlink(destination, site.path("link")).unwrap();
        let moves = [(swapped, "aside"), ("link", swapped), (swapped, "link"), ("aside", swapped)];
        site.serve(&[], |server| {
            let (mut client, done) = (Client::new(server), AtomicBool::new(false));
            assert_eq!(client.get("/sub/secret"), (200, "public".into()));
            let answers: Vec<_> = thread::scope(|scope| {
                scope.spawn(|| {
                    for _ in (0..200_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                        for (from, to) in moves {
                            fs::rename(site.path(from), site.path(to)).unwrap();
                        }
                    }
                });
                let answers = (0..1000).map(|_| client.get("/sub/secret")).collect();
                done.store(true, Ordering::Relaxed);
                answers
            });
            for (status, body) in answers {
                assert!(matches!((status, &*body), (200, "public") | (404, "")), "{status} {body}");
            }
        });
    }
}

#[test]
fn a_fifo_neither_blocks_nor_is_served() {
    let site = Site::new();
    for name in ["fifo", "index.html"] {
        nix::unistd::mkfifo(&site.path(name), Mode::S_IRWXU).unwrap();
    }
    site.serve(&[], |server| {
        let mut client = Client::new(server);
        for target in ["/fifo", "/fifo/", "/fifo/x", "/"] {
            assert_eq!(client.get(target).0, 404, "{target}");
        }
    });
}

#[test]
fn a_device_is_not_served() {
    let site = Site::new();
    // The node gets the numbers of the null device, which is harmless to open.
    let null = stat("/dev/null").unwrap().st_rdev;
    if let Err(error) = mknod(&site.path("null"), SFlag::S_IFCHR, Mode::S_IRWXU, null) {
        return test_support::skip(
            "a_device_is_not_served",
            format!("cannot make a device: {error}"),
        );
    }
    // A file system that is mounted without devices refuses the open itself.
    site.serve(&[], |server| assert!(matches!(Client::new(server).get("/null").0, 403 | 404)));
}
