//! The seam between connections and the system: a socket of the kernel, or one of the simulated
//! network. `begin.rs` has the ways in which a wire begins.

use std::io::{self, IoSlice, Read};
use std::net::Shutdown;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Io, Mask};
use socket2::Socket;

use super::gather::gather;
use super::socket::{discard, set_reset};
use super::{SigpipeGuard, SocketWire};
use crate::Address;
use crate::error::is_retryable;
use crate::machine::{Close, Probe, Sent};
use crate::memory::{Pool, Queue};
use crate::sim::{self, Poller};

/// A stream socket or a listener. It has to be [closed](Self::close), unless the loop is dropped.
pub(crate) enum Wire {
    Socket(SocketWire),
    Simulated(sim::Socket),
}

impl Wire {
    /// The key under which the loop has the socket, unless that is simulated.
    pub(crate) fn io(&self) -> Option<Io<Rc<Socket>>> {
        if let Wire::Socket(wire) = self { Some(wire.io) } else { None }
    }

    pub(crate) fn is_unix(&self) -> bool {
        match self {
            Wire::Socket(wire) => wire.is_unix,
            Wire::Simulated(socket) => socket.is_unix(),
        }
    }

    pub(crate) fn local_address(&self) -> io::Result<Address> {
        match self {
            Wire::Socket(wire) => wire.socket.local_addr().map(Address::from_system),
            Wire::Simulated(socket) => Ok(socket.local_address()),
        }
    }

    pub(crate) fn peer_address(&self) -> io::Result<Address> {
        match self {
            Wire::Socket(wire) => wire.socket.peer_addr().map(Address::from_system),
            Wire::Simulated(socket) => socket.peer_address(),
        }
    }

    /// Sets the handler of one direction, and starts to watch that direction.
    pub(crate) fn on_ready<S: 'static, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        direction: Mask,
        handler: impl Fn(&mut EventLoop<S, B>, &mut S) + 'static,
    ) -> io::Result<()> {
        match self {
            Wire::Socket(wire) => {
                Ok(el.on_ready(wire.io, direction, move |el, state, _| handler(el, state))?)
            }
            Wire::Simulated(socket) => poller(el).on_ready(socket, direction, handler),
        }
    }

    pub(crate) fn watch<S: 'static, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        interest: Mask,
    ) -> io::Result<()> {
        match self {
            Wire::Socket(wire) => el.set_interest(wire.io, interest)?,
            Wire::Simulated(socket) => poller(el).watch(socket, interest),
        }
        Ok(())
    }

    #[inline]
    pub(super) fn receive<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        match self {
            Wire::Socket(wire) => wire.receive(el, buffer),
            Wire::Simulated(socket) => socket.receive(buffer),
        }
    }

    /// Reads without the backend. Only a wire that is about to close may, because the backend can
    /// hold earlier input.
    pub(super) fn receive_directly(&self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Wire::Socket(wire) => (&*wire.socket).read(buffer),
            Wire::Simulated(socket) => socket.receive(buffer),
        }
    }

    #[inline]
    pub(super) fn send<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        output: (&Queue, &Pool),
        most: usize,
        guard: &mut SigpipeGuard,
    ) -> Sent {
        match self {
            Wire::Socket(wire) => wire.send(el, output, most, guard),
            Wire::Simulated(socket) => send_simulated(socket, output, most),
        }
    }

    pub(super) fn send_vectored<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        slices: &[IoSlice<'_>],
        at_once: bool,
    ) -> io::Result<usize> {
        match self {
            Wire::Socket(wire) => wire.send_vectored(el, slices, at_once),
            Wire::Simulated(socket) => socket.send(slices, at_once),
        }
    }

    /// Succeeds once everything that was sent has reached the socket.
    pub(super) fn flush<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        match self {
            Wire::Socket(wire) => wire.flush(el),
            Wire::Simulated(socket) => socket.flush(),
        }
    }

    pub(super) fn send_end(&mut self) {
        match self {
            Wire::Socket(wire) => wire.send_end(),
            Wire::Simulated(socket) => socket.send_end(),
        }
    }

    /// Checks the socket for an error and reads the size of its send queue, without reading input.
    pub(super) fn probe<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<Probe> {
        match self {
            Wire::Socket(wire) => wire.probe(el),
            Wire::Simulated(socket) => probe_simulated(socket),
        }
    }

    /// How many of the bytes that were sent have not reached the peer's system.
    pub(super) fn undelivered<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        match self {
            Wire::Socket(wire) => wire.undelivered(el),
            Wire::Simulated(socket) => socket.undelivered(),
        }
    }

    pub(super) fn has_lost_send_queue(&self) -> bool {
        matches!(self, Wire::Socket(wire) if wire.has_lost_send_queue())
    }

    /// Chooses whether closing the socket sends a reset. The choice holds for every process that
    /// shares the socket.
    pub(crate) fn set_reset(&self, reset: bool) {
        match self {
            Wire::Socket(wire) => set_reset(&wire.socket, reset),
            Wire::Simulated(socket) => socket.set_reset(reset),
        }
    }

    /// Reads and drops pending input. Closing with unread input would send a reset, which destroys
    /// output that is still in flight.
    fn discard_input(&self) {
        // The shutdown stops a Unix peer from sending more. A TCP peer can go on, so the number of
        // reads is bounded.
        if let Wire::Socket(wire @ SocketWire { is_unix: true, .. }) = self {
            _ = wire.socket.shutdown(Shutdown::Read);
        }
        let mut buffer = [0; 16 << 10];
        _ = (0..512).find(|_| match self.receive_directly(&mut buffer) {
            Err(error) => error.kind() != io::ErrorKind::Interrupted,
            Ok(count) => count == 0,
        });
    }

    pub(crate) fn close<S: 'static, B: ApiState>(self, el: &mut EventLoop<S, B>, close: Close) {
        let reset = close == Close::Reset || close == Close::Unconfirmed && self.flush(el).is_err();
        let end_sent = match &self {
            Wire::Socket(wire) => wire.end_sent,
            Wire::Simulated(socket) => socket.has_sent_end(),
        };
        if reset {
            self.set_reset(true);
        } else if close != Close::Clean || end_sent {
            self.discard_input();
        }
        match self {
            Wire::Socket(wire) => discard(el, wire.io),
            Wire::Simulated(socket) => poller(el).forget(&socket),
        }
    }
}

fn poller<S: 'static, B: ApiState>(el: &EventLoop<S, B>) -> &Poller<S, B> {
    Poller::of(el).expect("a loop with a simulated socket has a poller")
}

#[cold]
fn send_simulated(socket: &sim::Socket, output: (&Queue, &Pool), most: usize) -> Sent {
    gather(output, most.min(64 << 10), |slices, len| Sent::of(len, socket.send(slices, false)))
}

fn probe_simulated(socket: &sim::Socket) -> io::Result<Probe> {
    socket.flush().or_else(|error| if is_retryable(&error) { Ok(()) } else { Err(error) })?;
    socket.take_error()?;
    let send_queue = socket.send_queue();
    if socket.is_broken() && send_queue > 0 {
        return Err(io::Error::from_raw_os_error(libc::ECONNRESET));
    }
    Ok(Probe {
        send_queue,
        hung_up: socket.is_unix() && socket.is_broken() && !socket.has_sent_end(),
    })
}
