//! The polite client, which shares one thread with the crowd and goes first.
//!
//! The thread never sleeps while it measures, and the crowd makes at most two system calls before
//! the polite client has its next turn. So the scheduler has no say in who waits for whom.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustls::client::Resumption;
use rustls::{ClientConnection, StreamOwned};

use super::crowds::{self, Crowd};
use super::{HEADER, Kind};
use crate::load::payload::payload;
use crate::tls::identity;
use crate::{usage, worker};

/// The size of the polite client's frames, and the time from one to the next.
const SIZE: usize = 64;
const PERIOD: Duration = Duration::from_micros(500);
/// A slice has as many waves as it takes to time this many requests.
const REQUESTS: usize = 800;
/// How long a wave or a blocking call may take.
pub(super) const PATIENCE: Duration = Duration::from_secs(20);

pub(super) fn run(kind: Kind, clients: usize, dir: &Path, port: u16, pid: u32) -> Result<()> {
    let socket = connect(port)?;
    match kind {
        Kind::Storm => {
            let mut config = Arc::unwrap_or_clone(identity::client_config(dir)?);
            config.resumption = Resumption::disabled();
            let config = Arc::new(config);
            let session = ClientConnection::new(config.clone(), identity::NAME.try_into()?)?;
            let stream = StreamOwned::new(session, &socket);
            serve(&socket, stream, pid, |polite| crowds::storm(polite, clients, port, &config))
        }
        Kind::Bulk => serve(&socket, &socket, pid, |polite| crowds::bulk(polite, port)),
        Kind::Slow => {
            let streams = (0..clients).map(|_| connect(port)).collect::<Result<Vec<_>>>()?;
            serve(&socket, &socket, pid, |polite| crowds::slow(polite, &streams))
        }
        Kind::Unread => {
            serve(&socket, &socket, pid, |polite| crowds::unread(polite, clients, port))
        }
    }
}

/// `stream` is the polite client's connection over `socket`, and `wave` runs the crowd once.
fn serve(
    socket: &TcpStream,
    mut stream: impl Read + Write,
    pid: u32,
    wave: impl Fn(crowds::Polite<'_>) -> Result<()>,
) -> Result<()> {
    stream.write_all(&frame(0, SIZE))?;
    expect(&mut stream, &frame(0, SIZE))?;
    socket.set_nonblocking(true)?;
    worker::serve(|| {
        let mut times = Vec::new();
        while times.len() < REQUESTS {
            wave(&mut |least, crowd| time(&mut stream, least, crowd, &mut times))?;
        }
        times.sort_unstable();
        let [p50, p99] = [50, 99].map(|share| times[times.len() * share / 100].as_secs_f64() * 1e6);
        Ok(vec![p50, p99, usage::peak_resident(pid)? / 1e6])
    })
}

/// Sends requests on schedule, answered or not, until `least` has passed and the crowd is done.
/// Each is timed from when it was due.
fn time(
    mut stream: impl Read + Write,
    least: Duration,
    crowd: Crowd<'_>,
    times: &mut Vec<Duration>,
) -> Result<()> {
    let (mut asked, mut answered, mut is_asking) = (0, 0, true);
    let (mut reply, mut filled) = ([0; SIZE], 0);
    let began = Instant::now();
    while is_asking || answered < asked {
        let now = began.elapsed();
        ensure!(now < PATIENCE, "a wave took more than {PATIENCE:?}");
        while is_asking && PERIOD * asked <= now {
            stream.write_all(&frame(asked as usize, SIZE))?;
            asked += 1;
        }
        while answered < asked {
            let Some(len) = ready(stream.read(&mut reply[filled..]))? else { break };
            filled = (filled + len) % SIZE;
            if filled == 0 {
                times.push(began.elapsed() - PERIOD * answered);
                ensure!(reply[..] == frame(answered as usize, SIZE), "a reply has other bytes");
                answered += 1;
            }
        }
        is_asking = is_asking && (!crowd(now)? || now < least);
    }
    Ok(())
}

/// A frame of `size` bytes in all.
pub(super) fn frame(serial: usize, size: usize) -> Vec<u8> {
    [&(size as u32).to_be_bytes(), payload(serial, size - HEADER)].concat()
}

/// Waits for `bytes`, and fails if others come.
pub(super) fn expect(mut stream: impl Read, bytes: &[u8]) -> Result<()> {
    let mut received = vec![0; bytes.len()];
    stream.read_exact(&mut received)?;
    ensure!(received == bytes, "a reply has other bytes");
    Ok(())
}

/// The length of a read or a write, or `None` if it would block. The end of input is an error.
pub(super) fn ready(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

pub(super) fn connect(port: u16) -> Result<TcpStream> {
    let stream = crate::load::connect(port)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}
