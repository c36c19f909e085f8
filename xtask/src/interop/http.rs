//! A small HTTP server for wrk to load, which counts what it answers.

use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

const REPLY: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\nok\n";

/// Serves a loopback port while `client` runs. Returns its result and the number of requests.
pub(super) fn serve<T>(client: impl FnOnce(u16) -> T) -> io::Result<(T, u64)> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    listener.set_nonblocking(true)?;
    let port = listener.local_addr()?.port();
    let (done, requests) = (AtomicBool::new(false), AtomicU64::new(0));
    let result = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) {
                match listener.accept() {
                    // wrk resets its connections when it ends, so an error here is no news.
                    Ok((stream, _)) => drop(scope.spawn(|| answer(stream, &requests))),
                    Err(_) => std::thread::sleep(Duration::from_millis(5)),
                }
            }
        });
        let result = client(port);
        done.store(true, Relaxed);
        result
    });
    Ok((result, requests.into_inner()))
}

fn answer(stream: TcpStream, requests: &AtomicU64) -> io::Result<()> {
    stream.set_nonblocking(false)?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    for line in BufReader::new(&stream).lines() {
        if line?.is_empty() {
            requests.fetch_add(1, Relaxed);
            (&stream).write_all(REPLY)?;
        }
    }
    Ok(())
}
