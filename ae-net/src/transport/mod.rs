//! Moving a connection's bytes over its wire (a socket or a simulated link), and through its filter
//! if it has one.
//!
//! A transport decides nothing. It makes the call that the machine asks for, and returns the
//! result.

mod begin;
mod connect;
mod credentials;
mod delivery;
mod filtered;
mod gather;
mod listen;
mod send;
mod socket;
mod sys;
mod wire;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "portable.rs")]
mod zero_copy;

use std::io;

use ae_core::{ApiState, EventLoop, Mask};

pub(crate) use self::begin::{Lookup, resolver};
pub(crate) use self::connect::Progress;
pub(crate) use self::credentials::peer_credentials;
pub(crate) use self::filtered::Filtered;
pub(crate) use self::socket::SocketWire;
pub(crate) use self::wire::Wire;
pub(crate) use self::zero_copy::SigpipeGuard;
use crate::Filter;
use crate::machine::{Close, FilterState, Probe, Sent};
use crate::memory::{Pool, Queue};

pub(crate) struct Transport {
    pub(crate) wire: Wire,
    filter: Option<Box<Filtered>>,
    /// Where to connect again, while a Unix server's backlog is full.
    pub(crate) target: Option<Box<crate::Address>>,
}

impl Transport {
    pub(crate) fn new(wire: Wire, filter: Option<Box<Filtered>>) -> Self {
        Transport { wire, filter, target: None }
    }

    /// Returns the socket if there is no filter, so that the kernel can splice the user's bytes.
    pub(crate) fn plain_socket(&self) -> Option<&SocketWire> {
        if let (Wire::Socket(socket), None) = (&self.wire, &self.filter) {
            Some(socket)
        } else {
            None
        }
    }

    pub(crate) fn filter(&self) -> Option<&dyn Filter> {
        self.filter.as_deref().map(Filtered::filter)
    }

    /// Returns the filter's state, which the machine has to be given after any call through it.
    #[inline]
    pub(crate) fn filter_state(&mut self) -> Option<FilterState> {
        self.filter.as_deref_mut().map(Filtered::take_state)
    }

    pub(crate) fn handshake<S: 'static, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<()> {
        self.filter.as_mut().map_or(Ok(()), |filter| filter.handshake(&self.wire, el))
    }

    /// Reads input into `buffer`. `discarding` says that the connection is closing, and reads only
    /// to find the end.
    #[inline]
    pub(crate) fn receive<S: 'static, B: ApiState>(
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
    pub(crate) fn send<S: 'static, B: ApiState>(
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
    pub(crate) fn flush<S: 'static, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<()> {
        match &mut self.filter {
            None => self.wire.flush(el),
            Some(filter) => filter.flush(&self.wire, el),
        }
    }

    /// Has the filter mark the end of the output. A flush has to follow.
    pub(crate) fn end_filter(&mut self) {
        self.filter.iter_mut().for_each(|filter| filter.end());
    }

    pub(crate) fn send_end(&mut self) {
        self.wire.send_end();
    }

    /// Checks the wire for an error and reads the size of its send queue, without reading input.
    pub(crate) fn probe<S: 'static, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<Probe> {
        match &mut self.filter {
            None => self.wire.probe(el),
            Some(filter) => filter.probe(&self.wire, el),
        }
    }

    /// How many of the bytes that `send` took have not reached the peer's system.
    pub(crate) fn undelivered<S: 'static, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
    ) -> usize {
        match &mut self.filter {
            None => self.wire.undelivered(el),
            Some(filter) => filter.undelivered(&self.wire, el),
        }
    }

    pub(crate) fn watch<S: 'static, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        interest: Mask,
    ) -> io::Result<()> {
        self.wire.watch(el, interest)
    }

    pub(crate) fn close<S: 'static, B: ApiState>(self, el: &mut EventLoop<S, B>, close: Close) {
        if let Some(filter) = self.filter {
            filter.close(&self.wire, el, close);
        }
        self.wire.close(el, close);
    }
}
