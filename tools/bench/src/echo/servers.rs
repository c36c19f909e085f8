//! The echo servers in Rust. Each prints `ready PORT`, and serves until it is killed.
//!
//! With one small message in flight a socket is never full, so the peers that leave queueing to
//! their user are spared it: a short write ends the connection, and the load reports that.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use ae_core::{ApiState, EventLoop};
use ae_net::Net;
use anyhow::{Result, bail};
use calloop::generic::Generic;
use calloop::{Mode, PostAction};
use mio::{Events, Interest, Poll, Token};

use crate::case::skip;
use crate::listen;

/// The size of a read. A task has a buffer of its own, and the other peers share one.
const BUFFER: usize = 1024;
/// For larger messages a task's buffer holds a whole one, up to this size.
const LARGEST_BUFFER: usize = 256 << 10;

/// How long the polling variants of ae look for events before they sleep.
const BUSY_POLL: Duration = Duration::from_micros(50);
/// How long the gathering variant may hold a message back.
const GATHER: Duration = Duration::from_micros(200);

pub(super) fn run(name: &str, size: usize) -> Result<()> {
    let buffer = size.clamp(BUFFER, LARGEST_BUFFER);
    match name {
        "ae-uring" => ours(ae_uring::Uring::create(), Duration::ZERO),
        "ae-uring-polling" => ours(ae_uring::Uring::create(), BUSY_POLL),
        "ae-uring-gathering" => {
            ours(ae_uring::Uring::builder().gather(GATHER).build(), Duration::ZERO)
        }
        "ae-epoll" => ours(ae_epoll::Epoll::create(), Duration::ZERO),
        "ae-epoll-polling" => ours(ae_epoll::Epoll::create(), BUSY_POLL),
        "ae-select" => ours(ae_select::Select::create(), Duration::ZERO),
        "mio" => mio(),
        "calloop" => calloop(),
        "tokio" => tokio(buffer),
        "monoio" => monoio(buffer),
        _ => bail!("no server is called {name}"),
    }
}

fn ours<B: ApiState>(backend: io::Result<B>, busy_poll: Duration) -> Result<()> {
    let mut el = EventLoop::<(), B>::with_backend(backend.map_err(skip)?);
    el.set_busy_poll(busy_poll);
    let echo = el.service().on_data(|el, _, conn, data| {
        _ = el.write(conn, data);
        data.len()
    });
    listen::with_ae(el, echo)
}

/// One read and one write. The end of input is an error like any other.
fn echo(mut stream: impl Read + Write, buffer: &mut [u8]) -> io::Result<()> {
    match stream.read(buffer)? {
        0 => Err(ErrorKind::UnexpectedEof.into()),
        len => stream.write_all(&buffer[..len]).map_err(io::Error::other),
    }
}

/// Gives `None` for a call that would block.
fn ready<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        other => other.map(Some),
    }
}

fn mio() -> Result<()> {
    const LISTENER: Token = Token(usize::MAX);
    let (mut poll, mut events) = (Poll::new()?, Events::with_capacity(1024));
    let mut listener = mio::net::TcpListener::from_std(listen::socket()?);
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let (mut streams, mut buffer) = (Vec::new(), [0; BUFFER]);
    loop {
        poll.poll(&mut events, None)?;
        for token in events.iter().map(|event| event.token()) {
            if token == LISTENER {
                while let Some((mut stream, _)) = ready(listener.accept())? {
                    let index = std::os::fd::AsRawFd::as_raw_fd(&stream) as usize;
                    poll.registry().register(&mut stream, Token(index), Interest::READABLE)?;
                    streams.resize_with(streams.len().max(index + 1), || None);
                    streams[index] = Some(stream);
                }
            }
            // mio promises another event only after a read that would block.
            while let Some(Some(stream)) = streams.get(token.0) {
                match ready(echo(stream, &mut buffer)) {
                    Ok(Some(())) => {}
                    Ok(None) => break,
                    Err(_) => streams[token.0] = None,
                }
            }
        }
    }
}

fn calloop() -> Result<()> {
    let mut el = calloop::EventLoop::<[u8; BUFFER]>::try_new()?;
    let handle = el.handle();
    let source = Generic::new(listen::socket()?, calloop::Interest::READ, Mode::Level);
    let inserted = el.handle().insert_source(source, move |_, listener, _| {
        let listener = socket2::SockRef::from(&**listener);
        while let Some((socket, _)) = ready(listener.accept4(libc::SOCK_NONBLOCK))? {
            let source =
                Generic::new(TcpStream::from(socket), calloop::Interest::READ, Mode::Level);
            let inserted = handle.insert_source(source, |_, stream, buffer| {
                let is_open = ready(echo(&**stream, buffer)).is_ok();
                Ok(if is_open { PostAction::Continue } else { PostAction::Remove })
            });
            inserted.map_err(|failed| failed.error)?;
        }
        Ok(PostAction::Continue)
    });
    inserted.map_err(|failed| failed.error)?;
    Ok(el.run(None, &mut [0; BUFFER], |_| {})?)
}

fn tokio(buffer: usize) -> Result<()> {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    listen::with_tokio(|mut stream| async move {
        let mut buffer = vec![0; buffer];
        while let Ok(len @ 1..) = stream.read(&mut buffer).await {
            if stream.write_all(&buffer[..len]).await.is_err() {
                break;
            }
        }
    })
}

fn monoio(buffer: usize) -> Result<()> {
    use monoio::io::{AsyncReadRent, AsyncWriteRentExt};
    let builder = monoio::RuntimeBuilder::<monoio::IoUringDriver>::new().with_entries(4096);
    let mut runtime = builder.build().map_err(|error| skip(format!("no io_uring: {error}")))?;
    runtime.block_on(async {
        let listener = listen::socket()?;
        // As monoio's own listeners are on io_uring.
        listener.set_nonblocking(false)?;
        let listener = monoio::net::TcpListener::from_std(listener)?;
        loop {
            let (mut stream, _) = listener.accept().await?;
            monoio::spawn(async move {
                let mut buffer = Vec::with_capacity(buffer);
                while let (Ok(1..), filled) = stream.read(buffer).await {
                    let (Ok(_), sent) = stream.write_all(filled).await else { break };
                    buffer = sent;
                    buffer.clear();
                }
            });
        }
    })
}
