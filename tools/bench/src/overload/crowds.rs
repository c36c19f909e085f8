//! The clients that overload a server. Each function is one wave: it prepares, has the polite client
//! timed beside its load, and then verifies what the server did with that load.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use rustls::{ClientConfig, ClientConnection, Stream};

use super::load::{PATIENCE, connect, expect, frame, ready};
use super::servers::limit_send_buffer;
use crate::tls::identity;

/// Takes one short step, given the time since the wave began, and tells whether the crowd is done.
pub(super) type Crowd<'a> = &'a mut dyn FnMut(Duration) -> Result<bool>;
/// Times the polite client beside a crowd, for at least so long.
pub(super) type Polite<'a> = &'a mut dyn FnMut(Duration, Crowd<'_>) -> Result<()>;

/// Connections that do not block, which the server has had time to accept.
fn gather(clients: usize, port: u16) -> Result<Vec<TcpStream>> {
    let streams = (0..clients).map(|_| connect(port)).collect::<Result<Vec<_>>>()?;
    streams.iter().try_for_each(|stream| stream.set_nonblocking(true))?;
    std::thread::sleep(Duration::from_millis(20));
    Ok(streams)
}

/// All send their hellos at once. The clients' cryptography comes before and after the timing.
pub(super) fn storm(
    polite: Polite<'_>,
    clients: usize,
    port: u16,
    config: &Arc<ClientConfig>,
) -> Result<()> {
    let prepare = |_| {
        let mut session = ClientConnection::new(config.clone(), identity::NAME.try_into()?)?;
        let mut hello = Vec::new();
        session.write_tls(&mut hello)?;
        Ok((session, hello))
    };
    let mut sessions = (0..clients).map(prepare).collect::<Result<Vec<_>>>()?;
    let mut streams = gather(clients, port)?;
    let (mut sent, mut answered) = (0, 0);
    polite(Duration::from_millis(100), &mut |_| {
        if sent < clients {
            streams[sent].write_all(&sessions[sent].1)?;
            sent += 1;
        } else if answered < clients && ready(streams[answered].peek(&mut [0]))?.is_some() {
            answered += 1;
        }
        Ok(answered == clients)
    })?;
    for (serial, ((session, _), socket)) in sessions.iter_mut().zip(&mut streams).enumerate() {
        socket.set_nonblocking(false)?;
        let (mut stream, frame) = (Stream::new(session, socket), frame(serial, 64));
        stream.write_all(&frame)?;
        expect(stream, &frame)?;
    }
    Ok(())
}

/// One client sends frames as fast as it can, and reads their echoes.
pub(super) fn bulk(polite: Polite<'_>, port: u16) -> Result<()> {
    const SIZE: usize = 64 << 10;
    let mut stream = &gather(1, port)?[0];
    let (frame, mut buffer) = (frame(0, SIZE), vec![0; SIZE]);
    let (mut sent, mut received) = (0, 0);
    // This tells whether all that was sent has come back.
    let mut step = |may_begin_a_frame: bool| {
        if may_begin_a_frame || sent % SIZE > 0 {
            sent += ready(stream.write(&frame[sent % SIZE..]))?.unwrap_or(0);
        }
        let due = &frame[received % SIZE..];
        let len = ready(stream.read(&mut buffer[..due.len()]))?.unwrap_or(0);
        ensure!(buffer[..len] == due[..len], "the bulk echo has other bytes");
        received += len;
        Ok(received == sent)
    };
    polite(Duration::from_millis(400), &mut |_| step(true).map(|_| true))?;
    let began = Instant::now();
    while !step(false)? {
        ensure!(began.elapsed() < PATIENCE, "the bulk echo is not whole");
    }
    Ok(())
}

/// Each sends most of a frame, in pieces that are spread evenly over the wave. Afterwards they
/// finish their frames one at a time, so that the replies do not add to the peak.
pub(super) fn slow(polite: Polite<'_>, streams: &[TcpStream]) -> Result<()> {
    const SIZE: usize = 4096;
    const PIECE: usize = 1000;
    const PIECES: usize = SIZE / PIECE;
    const WAVE: Duration = Duration::from_secs(1);
    let (mut sent, all) = (0, PIECES * streams.len());
    polite(WAVE, &mut |now| {
        if sent < all && WAVE * sent as u32 / all as u32 <= now {
            let (piece, client) = (sent / streams.len(), sent % streams.len());
            (&streams[client]).write_all(&frame(client, SIZE)[piece * PIECE..][..PIECE])?;
            sent += 1;
        }
        Ok(sent == all)
    })?;
    streams.iter().enumerate().try_for_each(|(client, mut stream)| {
        let frame = frame(client, SIZE);
        stream.write_all(&frame[PIECES * PIECE..])?;
        expect(stream, &frame)
    })
}

/// They send frames by turns, until none of them can send more. Only afterwards does each read a
/// few replies, which shows that it was served and not dropped.
pub(super) fn unread(polite: Polite<'_>, clients: usize, port: u16) -> Result<()> {
    /// The most that one client sends, should the server never hold it back.
    const MOST: usize = 1 << 20;
    let frames: Vec<_> = (0..16).flat_map(|serial| frame(serial, 1024)).collect();
    let streams = gather(clients, port)?;
    streams.iter().for_each(limit_send_buffer);
    let (mut sent, mut client, mut stuck) = (vec![0; clients], 0, 0);
    polite(Duration::from_millis(500), &mut |_| {
        client = (client + 1) % clients;
        let rest = &frames[sent[client] % frames.len()..];
        let len = if sent[client] < MOST { ready((&streams[client]).write(rest))? } else { None };
        sent[client] += len.unwrap_or(0);
        stuck = if len.is_some() { 0 } else { stuck + 1 };
        Ok(stuck >= clients)
    })?;
    streams.iter().try_for_each(|stream| {
        ensure!(stream.take_error()?.is_none(), "the server dropped a client");
        stream.set_nonblocking(false)?;
        expect(stream, &frames[..4096])
    })
}
