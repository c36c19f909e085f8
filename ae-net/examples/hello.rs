//! An HTTP hello server with a loop per core. The loops share a port and nothing else.
//!
//! ```text
//! cargo run --release --example hello -- 127.0.0.1:8080
//! wrk -c 100 -d 5s http://127.0.0.1:8080/
//! ```
//!
//! It answers a `GET` that has no body, and knows just enough HTTP to keep a connection alive.

use std::num::NonZero;
use std::sync::mpsc;
use std::time::Duration;
use std::{io, thread};

use ae_auto::EventLoop;
use ae_net::{Address, Conn, Listener, Net};
use clap::Parser;

const HELLO: &str =
    "HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\nContent-Length: 6\r\n\r\nhello\n";
const ONLY_GET: &str = "HTTP/1.1 405 Method Not Allowed\r\nAllow: GET\r\nContent-Length: 0\r\n\r\n";

/// Whether several listeners can share a port. illumos and Solaris allow only one.
const SHARES_PORT: bool = !cfg!(any(target_os = "illumos", target_os = "solaris"));

/// Says hello over HTTP. AE_BACKEND picks the multiplexer.
#[derive(Parser)]
struct Options {
    /// Where to listen
    #[arg(default_value = "127.0.0.1:8080")]
    listen: std::net::SocketAddr,
}

/// Answers one request if its whole head has arrived, and returns how many bytes it consumed.
fn answer(el: &mut EventLoop, _: &mut (), conn: Conn, data: &[u8]) -> usize {
    let Some(len) = data.windows(4).position(|end| end == b"\r\n\r\n") else { return 0 };
    let head = String::from_utf8_lossy(&data[..len]);
    let (request, headers) = head.split_once("\r\n").unwrap_or((&head, ""));
    let is_get = request.starts_with("GET ");
    _ = el.write(conn, if is_get { HELLO } else { ONLY_GET });
    if !is_get || request.ends_with(" HTTP/1.0") || headers.lines().any(asks_to_close) {
        _ = el.close(conn);
    }
    len + 4
}

fn asks_to_close(header: &str) -> bool {
    header.split_once(':').is_some_and(|(name, value)| {
        name.eq_ignore_ascii_case("connection") && value.trim().eq_ignore_ascii_case("close")
    })
}

fn start(address: &Address) -> io::Result<(EventLoop, Listener)> {
    let mut el = EventLoop::new()?;
    let http =
        el.service().on_data(answer).max_input(16 << 10).idle_timeout(Duration::from_secs(60));
    let listener = el.listen(address, http.reuse_port(SHARES_PORT))?;
    Ok((el, listener))
}

fn main() -> anyhow::Result<()> {
    // Start one loop first to learn the port, in case it was given as 0.
    let (mut el, listener) = start(&Options::parse().listen.into())?;
    let address = el.listener_address(listener)?;
    let cores = thread::available_parallelism().map_or(1, NonZero::get);
    let cores = if SHARES_PORT { cores } else { 1 };
    let (started, all_started) = mpsc::channel();
    for _ in 1..cores {
        let (address, started) = (address.clone(), started.clone());
        // Each thread makes its own loop, because a loop cannot move between threads.
        thread::spawn(move || match start(&address) {
            Ok((mut el, _)) => {
                _ = started.send(Ok(()));
                el.run(&mut ()).expect("the loop runs");
            }
            Err(error) => _ = started.send(Err(error)),
        });
    }
    all_started.iter().take(cores - 1).collect::<io::Result<()>>()?;
    println!("listening on {address}, backend {}, {cores} loops", el.backend_name());
    Ok(el.run(&mut ())?)
}
