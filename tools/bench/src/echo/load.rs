//! The load of small messages on an echo server, in its three shapes, and the figures that it takes.

use std::collections::VecDeque;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use super::clients::{Clients, SIZE, ask, hear};
use super::ring::Ring;
use crate::load::connect;
use crate::load::meter::{self, let_the_server_sleep};
use crate::usage::resident;
use crate::worker::serve;

/// The most messages in a slice of steady load, and the most on each connection.
const MESSAGES: usize = 8_000;
const MESSAGES_EACH: usize = 500;
/// The connections in a slice of short ones.
const CONNECTIONS: u64 = 600;

pub(super) fn run(shape: &str, connections: usize, port: u16, pid: u32) -> Result<()> {
    match shape {
        "steady" => steady(connections, port, pid),
        "short" => short(connections, port, pid),
        "idle" => idle(connections, port, pid),
        _ => bail!("no load is called {shape}"),
    }
}

fn steady(connections: usize, port: u16, pid: u32) -> Result<()> {
    let streams = (0..connections).map(|_| connect(port)).collect::<Result<Vec<_>>>()?;
    let ring = match std::env::var("AE_BENCH_LOAD").as_deref() {
        Ok("epoll") => None,
        Ok(other) => bail!("AE_BENCH_LOAD is {other:?}, and can only be \"epoll\""),
        Err(_) => match Ring::new(&streams) {
            Ok(ring) => Some(ring),
            Err(error) if is_refusal(&error) => {
                eprintln!("the load uses epoll, for want of io_uring: {error}");
                None
            }
            Err(error) => bail!("the load got no ring, and may need AE_BENCH_LOAD=epoll: {error}"),
        },
    };
    match ring {
        Some(mut ring) => measure(connections, pid, |clients| ring.pass(clients)),
        None => {
            let mut poll = Poll::new()?;
            for (index, stream) in streams.iter().enumerate() {
                stream.set_nonblocking(true)?;
                let fd = stream.as_raw_fd();
                poll.registry().register(&mut SourceFd(&fd), Token(index), Interest::READABLE)?;
            }
            measure(connections, pid, |clients| polled_pass(&mut poll, &streams, clients))
        }
    }
}

/// Whether the system gives no such ring to anyone. After a shortage, such as of locked memory, only
/// the later contenders would fall back, and would be measured under another load than the rest.
fn is_refusal(error: &std::io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EPERM | libc::EACCES | libc::ENOSYS | libc::EINVAL))
}

fn polled_pass(poll: &mut Poll, streams: &[TcpStream], clients: &mut Clients) -> Result<()> {
    let ask = |clients: &mut Clients, index: usize, now| {
        clients.next(index, now).map_or(Ok(()), |message| (&streams[index]).write_all(message))
    };
    let (mut events, mut buffer) = (Events::with_capacity(streams.len()), [0; 2 * SIZE]);
    let now = Instant::now();
    (0..streams.len()).try_for_each(|index| ask(clients, index, now))?;
    while clients.is_waiting() {
        poll.poll(&mut events, None)?;
        let now = Instant::now();
        for Token(index) in events.iter().map(|event| event.token()) {
            // A right reply cannot fill the buffer, so one read drains the socket.
            match (&streams[index]).read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                len => clients.hear(index, &buffer[..len?], now)?,
            }
            ask(clients, index, now)?;
        }
    }
    Ok(())
}

fn measure(
    connections: usize,
    pid: u32,
    mut pass: impl FnMut(&mut Clients) -> Result<()>,
) -> Result<()> {
    let mut clients = Clients::new(connections);
    let messages = MESSAGES.min(MESSAGES_EACH * connections);
    serve(|| {
        // The other contenders have had the caches since the last slice.
        clients.begin(connections);
        pass(&mut clients)?;

        clients.begin(messages);
        let mut figures = meter::measure(pid, messages, || pass(&mut clients))?;
        let latencies = &mut clients.latencies;
        ensure!(latencies.len() == messages, "{} replies to {messages} messages", latencies.len());
        latencies.sort_unstable();
        figures.push(latencies[messages * 99 / 100] as f64 / 1e3);
        Ok(figures)
    })
}

fn descriptors(pid: u32) -> Result<usize> {
    Ok(std::fs::read_dir(format!("/proc/{pid}/fd"))?.count())
}

/// On loopback a connect does not wait for the server, so blocking calls keep `window` in flight.
fn short(window: usize, port: u16, pid: u32) -> Result<()> {
    // After one echo the server has opened all that it needs for itself.
    let first = connect(port)?;
    ask(&first, 0)?;
    hear(&first, 0)?;
    let at_rest = descriptors(pid)?;
    let mut open = VecDeque::new();
    let mut pass = || {
        let began = Instant::now();
        for serial in 0..CONNECTIONS {
            if open.len() == window {
                open.pop_front().map_or(Ok(()), |(stream, serial)| hear(&stream, serial))?;
            }
            let stream = connect(port)?;
            ask(&stream, serial)?;
            open.push_back((stream, serial));
        }
        open.drain(..).try_for_each(|(stream, serial)| hear(&stream, serial))?;
        while descriptors(pid)? > at_rest {
            ensure!(began.elapsed().as_secs() < 10, "the server keeps closed connections");
            let_the_server_sleep();
        }
        Ok(())
    };
    serve(|| meter::measure(pid, CONNECTIONS as usize, &mut pass))
}

fn idle(connections: usize, port: u16, pid: u32) -> Result<()> {
    let echo = |stream: &TcpStream, serial| ask(stream, serial).and_then(|()| hear(stream, serial));
    // Buffers and queues that all connections share are touched first, and so are not counted.
    let first = connect(port)?;
    (0..5_000).try_for_each(|serial| echo(&first, serial))?;
    let before = resident(pid)?;
    let streams = (0..connections as u64).map(|serial| {
        let stream = connect(port)?;
        echo(&stream, serial).map(|()| stream)
    });
    let streams = streams.collect::<Result<Vec<_>>>()?;
    serve(|| {
        ensure!(descriptors(pid)? > streams.len(), "the server has dropped connections");
        Ok(vec![(resident(pid)? - before) / connections as f64])
    })
}
