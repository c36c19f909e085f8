//! Moving a connection's bytes over its wire (a socket or a simulated link), and through its filter
//! if it has one.
//!
//! A transport decides nothing. It makes the call that the machine asks for, and returns the
//! result.

mod connect;
mod credentials;
mod delivery;
mod filtered;
mod gather;
mod send;
mod socket;
mod sys;
mod wire;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "portable.rs")]
mod zero_copy;

use std::io;
use std::os::fd::AsFd;

use ae_core::{ApiState, EventLoop, Mask};
use socket2::Socket;

pub(crate) use self::connect::{Progress, outcome as connect_outcome, start_connect};
pub(crate) use self::credentials::peer_credentials;
pub(crate) use self::filtered::Filtered;
pub(crate) use self::socket::{SocketWire, discard, set_reset};
pub(crate) use self::sys::{has_stream, is_abandoned, is_listening, new_socket, set_options};
pub(crate) use self::wire::Wire;
pub(crate) use self::zero_copy::SigpipeGuard;
use crate::Filter;
use crate::machine::{Close, FilterState, Probe, Sent};
use crate::memory::{Pool, Queue};

/// An object that the loop owns, with a socket inside. It hides the driver's type from this layer.
pub(crate) trait HasSocket: AsRef<Socket> + AsFd + 'static {}

impl<T: AsRef<Socket> + AsFd + 'static> HasSocket for T {}

pub(crate) struct Transport<T> {
    wire: Wire<T>,
    filter: Option<Box<Filtered>>,
}

impl<T: HasSocket> Transport<T> {
    pub(crate) fn new(wire: Wire<T>, filter: Option<Box<Filtered>>) -> Self {
        Transport { wire, filter }
    }

    /// Returns the real socket, unless the connection is simulated.
    pub(crate) fn socket_wire(&self) -> Option<&SocketWire<T>> {
        if let Wire::Socket(socket) = &self.wire { Some(socket) } else { None }
    }

    pub(crate) fn socket_wire_mut(&mut self) -> Option<&mut SocketWire<T>> {
        if let Wire::Socket(socket) = &mut self.wire { Some(socket) } else { None }
    }

    /// Returns the socket if there is no filter, so that the kernel can splice the user's bytes.
    pub(crate) fn plain_socket(&self) -> Option<&SocketWire<T>> {
        self.socket_wire().filter(|_| self.filter.is_none())
    }

    pub(crate) fn filter(&self) -> Option<&dyn Filter> {
        self.filter.as_deref().map(Filtered::filter)
    }

    /// Returns the filter's state, which the machine has to be given after any call through it.
    #[inline]
    pub(crate) fn filter_state(&mut self) -> Option<FilterState> {
        self.filter.as_deref_mut().map(Filtered::take_state)
    }

    pub(crate) fn handshake<S, B: ApiState>(&mut self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        self.filter.as_mut().map_or(Ok(()), |filter| filter.handshake(&self.wire, el))
    }

    /// Reads input into `buffer`. `discarding` says that the connection is closing, and reads only
    /// to find the end.
    #[inline]
    pub(crate) fn receive<S, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
        buffer: &mut [u8],
        discarding: bool,
    ) -> io::Result<usize> {
        match &mut self.filter {
            None => self.wire.receive(el, buffer),
            Some(filter) => filter.receive(&self.wire, el, buffer, discarding),
        }
    }

    /// Sends once from the front of the queue, and no more than `most` bytes of memory.
    #[inline]
    pub(crate) fn send<S, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
        output: (&Queue, &Pool),
        most: usize,
        guard: &mut SigpipeGuard,
    ) -> Sent {
        match &mut self.filter {
            None => self.wire.send(el, output, most, guard),
            Some(filter) => filter.send(&self.wire, el, output.0, most),
        }
    }

    /// Succeeds once everything that `send` took has reached the socket.
    pub(crate) fn flush<S, B: ApiState>(&mut self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        match &mut self.filter {
            None => self.wire.flush(el),
            Some(filter) => filter.flush(&self.wire, el),
        }
    }

    /// Has the filter mark the end of the output. A flush has to follow.
    pub(crate) fn end_filter(&mut self) {
        self.filter.iter_mut().for_each(|filter| filter.end());
    }

    pub(crate) fn send_end<S, B: ApiState>(&mut self, el: &EventLoop<S, B>) {
        self.wire.send_end(el);
    }

    /// Checks the wire for an error and reads the size of its send queue, without reading input.
    pub(crate) fn probe<S, B: ApiState>(&mut self, el: &mut EventLoop<S, B>) -> io::Result<Probe> {
        match &mut self.filter {
            None => self.wire.probe(el),
            Some(filter) => filter.probe(&self.wire, el),
        }
    }

    /// How many of the bytes that `send` took have not reached the peer's system.
    pub(crate) fn undelivered<S, B: ApiState>(&mut self, el: &mut EventLoop<S, B>) -> usize {
        match &mut self.filter {
            None => self.wire.undelivered(el),
            Some(filter) => filter.undelivered(&self.wire, el),
        }
    }

    pub(crate) fn watch<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        interest: Mask,
    ) -> io::Result<()> {
        self.wire.watch(el, interest)
    }

    /// Clears a zero `SO_LINGER` that another process may have set on the same socket.
    pub(crate) fn cancel_reset<S, B: ApiState>(&self, el: &EventLoop<S, B>) {
        self.socket_wire().inspect(|wire| set_reset(wire.socket(el), false));
    }

    pub(crate) fn close<S, B: ApiState>(self, el: &mut EventLoop<S, B>, close: Close) {
        if let Some(filter) = self.filter {
            filter.close(&self.wire, el, close);
        }
        self.wire.close(el, close);
    }
}
