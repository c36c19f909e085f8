//! The seam between connections and the system: a socket of the kernel, or one of the simulated
//! network. `begin.rs` has the ways in which a wire begins.

use std::cell::Cell;
use std::io::{self, IoSlice, Read};
use std::net::Shutdown;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Io, Mask, Time};

use super::gather::gather;
use super::socket::{Watched, discard, set_reset};
use super::{SigpipeGuard, SocketWire, sys};
use crate::error::is_retryable;
use crate::machine::{Close, Probe, Sent};
use crate::memory::{Pool, Queue, Segment};
use crate::sim::{self, Poller};
use crate::{Address, Conn};

/// A stream socket or a listener. It has to be [closed](Self::close), unless the loop is dropped.
pub(crate) enum Wire {
    Real(SocketWire),
    Simulated(sim::Socket),
}

impl Wire {
    pub(super) fn real(&self) -> Option<&SocketWire> {
        if let Wire::Real(wire) = self { Some(wire) } else { None }
    }

    /// The key under which the loop has the socket, unless that is simulated.
    pub(crate) fn io(&self) -> Option<Io<Rc<Watched>>> {
        self.real().map(|wire| wire.io)
    }

    pub(crate) fn is_unix(&self) -> bool {
        match self {
            Wire::Real(wire) => wire.is_unix,
            Wire::Simulated(socket) => socket.is_unix(),
        }
    }

    pub(crate) fn local_address(&self) -> io::Result<Address> {
        match self {
            Wire::Real(wire) => wire.socket.local_addr().map(Address::from_system),
            Wire::Simulated(socket) => Ok(socket.local_address()),
        }
    }

    pub(crate) fn peer_address(&self) -> io::Result<Address> {
        match self {
            Wire::Real(wire) => wire.socket.peer_addr().map(Address::from_system),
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
            Wire::Real(wire) => {
                Ok(el.on_ready(wire.io, direction, move |el, state, _| handler(el, state))?)
            }
            Wire::Simulated(socket) => poller(el).on_ready(socket, direction, handler),
        }
    }

    /// Like [`on_ready`](Self::on_ready), for the connection `key`. A handler that captures nothing needs
    /// no allocation, so the key is kept beside the socket.
    pub(crate) fn on_ready_for<S: 'static, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        (key, direction): (Conn, Mask),
        handler: impl Fn(&mut EventLoop<S, B>, &mut S, Conn) + 'static,
    ) -> io::Result<()> {
        let Wire::Real(wire) = self else {
            return self.on_ready(el, direction, move |el, state| handler(el, state, key));
        };
        wire.socket.key.set(key);
        Ok(el.on_ready(wire.io, direction, move |el, state, event| {
            handler(el, state, el[event.io()].key.get())
        })?)
    }

    pub(crate) fn watch<S: 'static, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        interest: Mask,
    ) -> io::Result<()> {
        match self {
            Wire::Real(wire) => el.set_interest(wire.io, interest)?,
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
        let count = match self {
            Wire::Real(wire) => wire.receive(el, buffer)?,
            Wire::Simulated(socket) => socket.receive(buffer)?,
        };
        if self.mark().get() >= 0 && count > 0 {
            self.mark().update(|left| if left == 0 { -1 } else { (left - count as i32).max(0) });
        }
        Ok(count)
    }

    /// How many bytes are left before the [mark](Self::mark_input). It is negative once a read has begun
    /// beyond the mark.
    fn mark(&self) -> &Cell<i32> {
        match self {
            Wire::Real(wire) => &wire.mark,
            Wire::Simulated(socket) => &socket.mark,
        }
    }

    /// Marks the end of the input that has arrived by now.
    pub(crate) fn mark_input<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) {
        self.mark().set(self.unread(el).try_into().unwrap_or(i32::MAX));
    }

    /// How many bytes have arrived and not been read.
    pub(crate) fn unread<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        match self {
            Wire::Real(wire) => wire.received_ahead(el) + sys::receive_queue(&wire.socket),
            Wire::Simulated(socket) => socket.unread(),
        }
    }

    pub(super) fn has_read_past_mark(&self) -> bool {
        self.mark().get() < 0
    }

    /// Whether a read would find bytes, the end or an error, now or after the next poll. On a listener
    /// it says whether a client waits.
    pub(crate) fn has_input<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> bool {
        match self {
            Wire::Real(wire) => {
                wire.received_ahead(el) > 0 || sys::is_ready(&wire.socket, Mask::READABLE)
            }
            Wire::Simulated(socket) => socket.is_readable(),
        }
    }

    /// Reads a wire that is about to close, without waiting for a backend's next poll.
    pub(super) fn receive_last<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        match self.real().filter(|wire| wire.received_ahead(el) > 0) {
            Some(wire) => wire.receive(el, buffer),
            None => self.receive_directly(buffer),
        }
    }

    fn receive_directly(&self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Wire::Real(wire) => (&**wire.socket).read(buffer),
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
            Wire::Real(wire) => wire.send(el, output, most, guard),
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
            Wire::Real(wire) => wire.send_vectored(el, slices, at_once),
            Wire::Simulated(socket) => socket.send(slices, at_once),
        }
    }

    /// Succeeds once everything that was sent has reached the socket.
    pub(super) fn flush<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        match self {
            Wire::Real(wire) => wire.flush(el),
            Wire::Simulated(socket) => socket.flush(),
        }
    }

    pub(crate) fn send_end(&mut self) {
        match self {
            Wire::Real(wire) => wire.send_end(),
            Wire::Simulated(socket) => socket.send_end(),
        }
    }

    /// Checks the socket for an error and reads the size of its send queue, without reading input.
    pub(super) fn probe<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<Probe> {
        match self {
            Wire::Real(wire) => wire.probe(el),
            Wire::Simulated(socket) => probe_simulated(socket, el.now()),
        }
    }

    /// How many of the bytes that were sent have not reached the peer's system.
    pub(super) fn undelivered<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        match self {
            Wire::Real(wire) => wire.undelivered(el),
            Wire::Simulated(socket) => socket.undelivered(),
        }
    }

    pub(super) fn has_lost_send_queue(&self) -> bool {
        self.real().is_some_and(SocketWire::has_lost_send_queue)
    }

    /// Records that a fork has brought the socket into this process.
    pub(crate) fn note_inherited(&self) {
        self.real().inspect(|wire| wire.is_inherited.set(true));
    }

    /// Makes the close of the socket a reset, in every process that shares it.
    pub(crate) fn reset_on_close(&self) {
        match self {
            Wire::Real(wire) => {
                wire.is_inherited.set(false);
                set_reset(&wire.socket, true);
            }
            Wire::Simulated(socket) => socket.reset_on_close(),
        }
    }

    /// Reads and drops pending input. Closing with unread input would send a reset, which destroys
    /// output that is still in flight.
    fn discard_input(&self) {
        // The shutdown stops a Unix peer from sending more. A TCP peer can go on, so the number of
        // reads is bounded.
        if let Some(wire) = self.real().filter(|wire| wire.is_unix) {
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
            Wire::Real(wire) => wire.end_sent,
            Wire::Simulated(socket) => socket.has_sent_end(),
        };
        if reset {
            self.reset_on_close();
        } else if close != Close::Clean || end_sent {
            self.discard_input();
        }
        match self {
            Wire::Real(wire) => discard(el, wire.io),
            Wire::Simulated(socket) => poller(el).forget(&socket),
        }
    }
}

fn poller<S: 'static, B: ApiState>(el: &EventLoop<S, B>) -> &Poller<S, B> {
    Poller::of(el).expect("a loop with a simulated socket has a poller")
}

#[cold]
fn send_simulated(socket: &sim::Socket, output: (&Queue, &Pool), most: usize) -> Sent {
    if let Some(Segment::File(..)) = output.0.segments().next()
        && let Err(error) = socket.may_fail(&[libc::EAGAIN])
    {
        return Sent::FileFailed(error);
    }
    gather(output, most.min(64 << 10), |slices, len| Sent::of(len, socket.send(slices, false)))
}

fn probe_simulated(socket: &sim::Socket, now: Time) -> io::Result<Probe> {
    socket.flush().or_else(|error| if is_retryable(&error) { Ok(()) } else { Err(error) })?;
    socket.take_error()?;
    let send_queue = socket.send_queue();
    if socket.is_broken() && send_queue > 0 {
        return Err(io::Error::from_raw_os_error(libc::ECONNRESET));
    }
    Ok(Probe {
        send_queue,
        has_room: socket.is_unix() && send_queue < socket.buffer_size(),
        in_backend: socket.held_by_backend(),
        hung_up: socket.is_unix() && socket.is_broken() && !socket.has_sent_end(),
        unanswered_for: socket.unanswered_for(now),
    })
}
