//! The echo server of the bare layer, which uses the loop directly, without `ae-net`.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use ae_core::{ApiState, Event, Io, Mask};
use socket2::SockRef;

use crate::checksum::Checksum;
use crate::counts;
use crate::state::{Loop, Peer, SEND_BUFFER, State};

/// The high-water mark: a connection with this much output queued is not read.
const HIGH_WATER_MARK: usize = 32 << 10;

pub(crate) fn listen<B: ApiState>(el: &mut Loop<B>, at: SocketAddr) -> io::Result<Io<TcpListener>> {
    let listener = TcpListener::bind(at)?;
    listener.set_nonblocking(true)?;
    let listener = el.add(listener)?;
    el.on_readable(listener, |el, state, event| accept(el, state, event.io()).expect("accept"))?;
    Ok(listener)
}

fn accept<B: ApiState>(el: &mut Loop<B>, state: &mut State, io: Io<TcpListener>) -> io::Result<()> {
    state.maybe_panic();
    // If `accept` fails with `EMFILE`, macOS closes the waiting client. So first check that a
    // descriptor is free, by duplicating the listener.
    let stream = match el[io].try_clone().map(drop).and_then(|()| el[io].accept()) {
        Ok((stream, _)) => stream,
        Err(e) if matches!(e.kind(), ErrorKind::WouldBlock | ErrorKind::ConnectionAborted) => {
            return Ok(());
        }
        Err(e) if e.raw_os_error() == Some(libc::EMFILE) => {
            state.failed_accepts += 1;
            el.call_after(Duration::from_millis(25), move |el, _| {
                // The listener is gone if this timer fires in a forked child, which removes it.
                if el.contains(io) {
                    el.enable(io, Mask::READABLE).expect("listen again");
                }
            });
            return Ok(el.disable(io, Mask::READABLE)?);
        }
        Err(e) => return Err(e),
    };
    stream.set_nonblocking(true)?;
    // Some systems refuse options once the client has reset the connection.
    _ = stream.set_nodelay(true);
    _ = SockRef::from(&stream).set_send_buffer_size(SEND_BUFFER);
    let io = el.add(stream)?;
    el.on_readable(io, |el, state, event| serve(el, state, event, Peer::read))?;
    el.on_writable(io, |el, state, event| serve(el, state, event, Peer::write))?;
    let barrier = if state.random.one_in(2) { Mask::BARRIER } else { Mask::NONE };
    let peer = Peer { output: Vec::new(), checksum: Checksum::EMPTY, ended: false, barrier };
    state.bare.insert(io, peer);
    Ok(())
}

fn serve<B: ApiState>(
    el: &mut Loop<B>,
    state: &mut State,
    event: Event<TcpStream>,
    step: fn(&mut Peer, &TcpStream) -> io::Result<()>,
) {
    state.maybe_panic();
    let io = event.io();
    let peer = state.bare.get_mut(&io).expect("an event came for a removed connection");
    let broken = step(peer, &el[io]).is_err_and(|e| e.kind() != ErrorKind::WouldBlock);
    if broken || peer.interest().is_empty() {
        state.bare.remove(&io);
        el.remove(io).expect("remove a connection");
    } else {
        el.set_interest(io, peer.interest()).expect("change the interest");
    }
    state.maybe_panic();
}

impl Peer {
    fn interest(&self) -> Mask {
        let mut mask = Mask::NONE;
        mask.set(Mask::READABLE, !self.ended && self.output.len() < HIGH_WATER_MARK);
        mask.set(Mask::WRITABLE | self.barrier, !self.output.is_empty());
        mask
    }

    fn read(&mut self, mut stream: &TcpStream) -> io::Result<()> {
        assert!(self.interest().is_readable(), "a disabled read handler was called");
        let mut buffer = [0; HIGH_WATER_MARK];
        let len = stream.read(&mut buffer)?;
        self.checksum.add(&buffer[..len]);
        self.output.extend_from_slice(&buffer[..len]);
        if len == 0 {
            self.ended = true;
            self.output.extend(self.checksum.bytes());
        }
        counts::BACKPRESSURE.add(usize::from(self.output.len() >= HIGH_WATER_MARK));
        Ok(())
    }

    fn write(&mut self, mut stream: &TcpStream) -> io::Result<()> {
        let len = stream.write(&self.output)?;
        self.output.drain(..len);
        Ok(())
    }
}
