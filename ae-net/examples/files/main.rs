//! A static HTTP/1.1 server.
//!
//! ```text
//! cargo run --release --example files -- 127.0.0.1:8080 --root docs
//! curl http://127.0.0.1:8080/connections.md
//! ```
//!
//! With `--cert FILE --key FILE` it serves HTTPS.
//!
//! This file has the loop and the connections. `request.rs` reads a request's head and `target.rs`
//! the URL in it, `root.rs` opens the file that it names, and `response.rs` writes the head of the
//! answer.
//!
//! It answers `GET` and `HEAD`, and follows no symbolic link. It has no ranges, conditional
//! requests or listings. It reads no body, so it closes after answering a request that has one.
//! Files are opened and read on the loop's thread, so a slow disk holds every client.

#![forbid(unsafe_code)]

mod request;
mod response;
mod root;
mod target;
mod tls;

use std::collections::HashMap;
use std::io::{self, Read};
use std::path::PathBuf;
use std::time::Duration;

use ae_auto::{EventLoop, Signal, TimerId};
use ae_net::{Address, Conn, Net};
use ae_tls::TlsService;
use anyhow::Context;
use clap::Parser;

use crate::request::Request;
use crate::response::{Persistence, Response, Status};
use crate::root::{Document, Found, Root};

/// Serves the files under a directory over HTTP. AE_BACKEND picks the multiplexer.
#[derive(Parser)]
struct Options {
    /// Where to listen: IP:PORT, or the path of a Unix socket
    listen: Address,
    /// The directory to serve
    #[arg(long, value_name = "DIR")]
    root: PathBuf,
    /// How long a client may be idle, leave a download stalled, or take over a request's head
    #[arg(long, default_value_t = 30, value_name = "SECS")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    timeout: u64,
    /// Serve HTTPS with this chain of certificates, in PEM
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The private key of the first certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
}

/// How long downloads may go on after a signal. Any that remain after that are reset.
const GRACE: Duration = Duration::from_secs(600);

/// A file up to this size is copied, and leaves in one send with its head. A larger file stays open
/// while it is queued, so the high mark of 256 KiB lets a client hold about 16 descriptors.
const SMALL: u64 = 16 << 10;

type Loop = EventLoop<Server>;

struct Server {
    root: Root,
    timeout: Duration,
    /// A timer for each client that has sent part of a head. The idle timeout is not enough,
    /// because every byte restarts it.
    deadlines: HashMap<Conn, Deadline>,
    /// The response that is being built. The buffer is kept here to reuse its allocation.
    buffer: Vec<u8>,
}

struct Deadline {
    timer: TimerId,
    /// Whether the client has sent more than empty lines, and so expects an answer.
    has_asked: bool,
}

fn main() -> anyhow::Result<()> {
    let Options { listen, root, timeout, cert, key } = Options::parse();
    let root = Root::new(&root).with_context(|| format!("cannot serve {}", root.display()))?;
    let timeout = Duration::from_secs(timeout);

    let mut el = Loop::new()?;
    let mut http = el
        .service()
        .on_data(|el, server, conn, input| server.serve(el, conn, input))
        .on_close(|el, server, conn, _| server.cancel_deadline(el, conn))
        .idle_timeout(timeout)
        .close_timeout(timeout);
    if let Some((cert, key)) = cert.zip(key) {
        http = http.tls_server(tls::config(&cert, &key)?).handshake_timeout(timeout);
    }
    let listener = el.listen(listen, http)?;
    // A response is queued whole, and a close delivers the queue, so no `on_shutdown` is needed.
    for signal in [Signal::INT, Signal::TERM] {
        el.on_signal(signal, |el, _, _| el.shutdown(GRACE, |el, _| el.stop()))?;
    }
    println!("listening on {}, backend {}", el.listener_address(listener)?, el.backend_name());
    let mut server = Server { root, timeout, deadlines: HashMap::new(), buffer: Vec::new() };
    Ok(el.run(&mut server)?)
}

impl Server {
    /// Answers one request, and returns the request's length. ae-net offers any pipelined requests
    /// again, and holds them back while the connection is full.
    fn serve(&mut self, el: &mut Loop, conn: Conn, input: &[u8]) -> usize {
        let Some(parsed) = Request::parse(input).transpose() else {
            // Some clients end a request with a spare empty line, which does not begin the next.
            if !matches!(input, b"\r\n" | b"\r" | b"\n") {
                self.start_deadline(el, conn, !input.trim_ascii().is_empty());
            }
            return 0;
        };
        self.cancel_deadline(el, conn);
        match parsed {
            Ok(request) => {
                if self.answer(el, conn, &request).is_err()
                    || request.persistence == Persistence::Close
                {
                    _ = el.close(conn);
                }
                request.length
            }
            Err(status) => {
                self.refuse(el, conn, status);
                input.len()
            }
        }
    }

    /// Queues the response. It fails if the client is gone, or if the file has shrunk since it was
    /// opened. A close then leaves the body short of its `Content-Length`, which the client can
    /// tell.
    fn answer(&mut self, el: &mut Loop, conn: Conn, request: &Request<'_>) -> io::Result<()> {
        let location;
        let response = match self.root.open(request.path) {
            Ok(Found::Document(document)) => {
                return self.send_document(el, conn, request, document);
            }
            // Relative links in a directory's index work only if its URL ends with a slash.
            Ok(Found::Directory) => {
                // A location that began with two slashes would name another host.
                location = format!("/{}/{}", request.path.trim_start_matches('/'), request.query);
                Response::Redirect(&location)
            }
            Err(status) => Response::Error(status),
        };
        response.write_head(request.persistence, &mut self.buffer);
        el.write(conn, &self.buffer).map(drop)
    }

    fn send_document(
        &mut self,
        el: &mut Loop,
        conn: Conn,
        request: &Request<'_>,
        document: Document,
    ) -> io::Result<()> {
        let Document { mut file, length, media_type } = document;
        Response::Content { length, media_type }.write_head(request.persistence, &mut self.buffer);
        if !request.wants_body {
            el.write(conn, &self.buffer)?;
        } else if length > SMALL {
            el.write(conn, &self.buffer)?;
            el.send_file(conn, file, 0..length)?;
        } else {
            let head = self.buffer.len();
            self.buffer.resize(head + length as usize, 0);
            if file.read_exact(&mut self.buffer[head..]).is_err() {
                Response::Error(Status::INTERNAL_ERROR)
                    .write_head(request.persistence, &mut self.buffer);
            }
            el.write(conn, &self.buffer)?;
        }
        Ok(())
    }

    /// Answers with an error and closes, because there is no telling where the next request begins.
    fn refuse(&mut self, el: &mut Loop, conn: Conn, status: Status) {
        Response::Error(status).write_head(Persistence::Close, &mut self.buffer);
        _ = el.write(conn, &self.buffer).and_then(|_| el.close(conn));
    }

    fn start_deadline(&mut self, el: &mut Loop, conn: Conn, has_asked: bool) {
        let deadline = self.deadlines.entry(conn).or_insert_with(|| {
            let timer = el.call_after(self.timeout, move |el, server| {
                if server.deadlines.remove(&conn).is_some_and(|deadline| deadline.has_asked) {
                    server.refuse(el, conn, Status::REQUEST_TIMEOUT);
                } else {
                    _ = el.close(conn);
                }
            });
            Deadline { timer, has_asked }
        });
        deadline.has_asked = has_asked;
    }

    fn cancel_deadline(&mut self, el: &mut Loop, conn: Conn) {
        if let Some(deadline) = self.deadlines.remove(&conn) {
            _ = el.cancel_timer(deadline.timer);
        }
    }
}
