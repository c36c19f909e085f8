//! Moving a connection's bytes over its wire (a real or a simulated socket), and through its filter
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
mod lookup;
mod release;
mod send;
mod socket;
mod sys;
mod wire;
#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(not(target_os = "linux"), path = "portable.rs")]
mod zero_copy;

use std::io;

use ae_core::{ApiState, EventLoop};

pub(crate) use self::connect::Progress;
pub(crate) use self::credentials::peer_credentials;
pub(crate) use self::filtered::Filtered;
pub use self::listen::ACCEPT_CAN_LOSE_A_CLIENT;
pub(crate) use self::listen::BACKLOG;
pub(crate) use self::lookup::{Lookup, resolver};
pub(crate) use self::release::Released;
pub(crate) use self::socket::SocketWire;
pub(crate) use self::wire::Wire;
pub(crate) use self::zero_copy::SigpipeGuard;
use crate::machine::{Close, Probe, Sent};
use crate::memory::{Buffer, Pool, Queue};

pub(crate) struct Transport {
    pub(crate) wire: Wire,
    pub(crate) filter: Option<Box<Filtered>>,
}

impl Transport {
    /// Returns the socket if there is no filter, so that the kernel can splice the user's bytes.
    pub(crate) fn plain_socket(&self) -> Option<&SocketWire> {
        self.wire.real().filter(|_| self.filter.is_none())
    }

    pub(crate) fn handshake<S, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
        early_input: Buffer,
    ) -> io::Result<()> {
        self.filter.as_mut().map_or(Ok(()), |filter| filter.handshake(&self.wire, el, early_input))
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

    /// Whether input is left that had arrived by the time of the wire's [mark](Wire::mark_input).
    pub(crate) fn has_marked_input<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> bool {
        let is_in_filter = self.filter.as_ref().is_some_and(|filter| filter.may_hold_input());
        !self.wire.has_read_past_mark() && (is_in_filter || self.wire.has_input(el))
    }

    /// Sends once from the front of the queue, and no more than `most` bytes of memory. The first
    /// `plain` bytes were written before the filter began, and bypass it.
    #[inline]
    pub(crate) fn send<S, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
        output: (&Queue, &Pool),
        (most, plain): (usize, u64),
        guard: &mut SigpipeGuard,
    ) -> Sent {
        match &mut self.filter {
            None => self.wire.send(el, output, most, guard),
            Some(_) if plain > 0 => {
                self.wire.send(el, output, plain.min(most as u64) as usize, guard)
            }
            Some(filter) => filter.send(&self.wire, el, output.0, most),
        }
    }

    /// Succeeds once everything that `send` took has reached the socket. With `last`, the filter
    /// first marks the end of the output.
    pub(crate) fn pass_on<S, B: ApiState>(
        &mut self,
        el: &mut EventLoop<S, B>,
        last: bool,
    ) -> io::Result<()> {
        match &mut self.filter {
            None => self.wire.flush(el),
            Some(filter) => filter.pass_on(&self.wire, el, last),
        }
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

    pub(crate) fn close<S: 'static, B: ApiState>(self, el: &mut EventLoop<S, B>, close: Close) {
        self.filter.into_iter().for_each(|filter| filter.close(&self.wire, el, close));
        self.wire.close(el, close);
    }
}
