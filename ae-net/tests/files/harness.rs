//! A directory to serve, and a blocking HTTP client.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use test_support::example::{Example, on_each_backend};
pub(crate) use test_support::pattern;

/// A root that has `a.txt`, beside a directory `outside` that has `secret`. Dropping it removes both.
pub(crate) struct Site(PathBuf);

impl Site {
    pub(crate) fn new() -> Site {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let (pid, count) = (std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let site = Site(format!("{}/files-{pid}-{count}", env!("CARGO_TARGET_TMPDIR")).into());
        site.put("a.txt", "alpha");
        site.put("../outside/secret", "secret");
        site
    }

    /// Where `name` is, counted from the root.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.join("root").join(name)
    }

    pub(crate) fn put(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    pub(crate) fn serve(&self, flags: &[&str], check: impl Fn(&Example)) {
        let root = self.path("");
        let args = [&["127.0.0.1:0", "--root", root.to_str().unwrap()], flags].concat();
        on_each_backend("files", &args, check);
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}

/// More than the kernel's socket buffers hold, so a download of it waits for its reader.
pub(crate) const HUGE: usize = 32 << 20;

pub(crate) fn request(method: &str, target: &str) -> String {
    format!("{method} {target} HTTP/1.1\r\nHost: here\r\n\r\n")
}

pub(crate) struct Head(String);

impl Head {
    pub(crate) fn status(&self) -> u16 {
        self.0.strip_prefix("HTTP/1.1 ").expect(&self.0)[..3].parse().unwrap()
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.0.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).expect(&self.0)
    }
}

pub(crate) struct Client(pub(crate) BufReader<TcpStream>);

impl Client {
    pub(crate) fn new(server: &Example) -> Client {
        Client(BufReader::new(server.connect()))
    }

    pub(crate) fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    pub(crate) fn head(&mut self) -> Head {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut head).unwrap(), 0, "it closed after {head:?}");
        }
        Head(head)
    }

    pub(crate) fn response(&mut self) -> (Head, Vec<u8>) {
        let head = self.head();
        let mut body = vec![0; head.header("Content-Length").parse().unwrap()];
        self.0.read_exact(&mut body).unwrap();
        (head, body)
    }

    /// The status and the body for a `GET` of `target`.
    pub(crate) fn get(&mut self, target: &str) -> (u16, String) {
        self.send(request("GET", target));
        let (head, body) = self.response();
        (head.status(), String::from_utf8(body).unwrap())
    }

    /// Everything up to an orderly close.
    pub(crate) fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).unwrap();
        rest
    }
}
