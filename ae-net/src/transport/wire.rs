//! What carries a connection's bytes, below any filter: a socket or a simulated link.

use std::io::{self, IoSlice};

use ae_core::{ApiState, EventLoop, Mask};

use super::gather::gather;
use super::{HasSocket, SigpipeGuard, SocketWire};
use crate::machine::{Close, Probe, Sent};
use crate::memory::{Pool, Queue};
use crate::sim::link::{CAPACITY, SharedLink};

pub(crate) enum Wire<T> {
    Socket(SocketWire<T>),
    Simulated(SharedLink),
}

impl<T: HasSocket> Wire<T> {
    #[inline]
    pub(super) fn receive<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        match self {
            Wire::Socket(socket) => socket.receive(el, buffer),
            Wire::Simulated(link) => link.borrow_mut().receive(buffer),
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
            Wire::Socket(socket) => socket.send(el, output, most, guard),
            Wire::Simulated(link) => send_simulated(link, output, most),
        }
    }

    pub(super) fn send_vectored<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        slices: &[IoSlice<'_>],
        at_once: bool,
    ) -> io::Result<usize> {
        match self {
            Wire::Socket(socket) => socket.send_vectored(el, slices, at_once),
            Wire::Simulated(link) => link.borrow_mut().send(slices),
        }
    }

    /// Succeeds once everything that was sent has reached the socket.
    pub(super) fn flush<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        match self {
            Wire::Socket(socket) => socket.flush(el),
            Wire::Simulated(_) => Ok(()),
        }
    }

    pub(super) fn send_end<S, B: ApiState>(&mut self, el: &EventLoop<S, B>) {
        match self {
            Wire::Socket(socket) => socket.send_end(el),
            Wire::Simulated(link) => link.borrow_mut().send_end(),
        }
    }

    pub(super) fn probe<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<Probe> {
        match self {
            Wire::Socket(socket) => socket.probe(el),
            Wire::Simulated(link) => link.borrow_mut().probe(),
        }
    }

    /// How many of the bytes that were sent have not reached the peer's system.
    pub(super) fn undelivered<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        match self {
            Wire::Socket(socket) => socket.undelivered(el),
            Wire::Simulated(link) => link.borrow().send_queue(),
        }
    }

    pub(super) fn has_lost_send_queue<S, B: ApiState>(&self, el: &EventLoop<S, B>) -> bool {
        matches!(self, Wire::Socket(socket) if socket.has_lost_send_queue(el))
    }

    pub(super) fn watch<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        interest: Mask,
    ) -> io::Result<()> {
        match self {
            Wire::Socket(socket) => el.set_interest(socket.io(), interest)?,
            Wire::Simulated(link) => link.borrow_mut().watch(interest),
        }
        Ok(())
    }

    pub(super) fn close<S, B: ApiState>(self, el: &mut EventLoop<S, B>, close: Close) {
        match self {
            Wire::Socket(socket) => socket.close(el, close),
            Wire::Simulated(link) => link.borrow_mut().close(close == Close::Reset),
        }
    }
}

#[cold]
fn send_simulated(link: &SharedLink, output: (&Queue, &Pool), most: usize) -> Sent {
    gather(output, most.min(CAPACITY), |slices, len| Sent::of(len, link.borrow_mut().send(slices)))
}
