//! Passing the input of two connections to each other.
//!
//! A relayed connection is read in the flush, and not when it is reported readable. Its bytes are then
//! sent to the partner at once, so the block or the pipe that carried them is free again for the next
//! connection.

use std::io;

use ae_core::{ApiState, EventLoop};

use super::connection::Connection;
use super::registry::Registry;
use crate::machine::Offer;
use crate::memory::Segment;
use crate::transport::{SigpipeGuard, Transport};
use crate::{Conn, error};

pub(crate) fn relay<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    a: Conn,
    b: Conn,
) -> io::Result<()> {
    let registry = Registry::of(el).cloned().ok_or_else(error::stale)?;
    // Accept a connection whose connect has already failed. That can happen before `connect` returns,
    // and has to have the same effect on the relay as a later failure.
    let check = |key| {
        let machine = |one: &Connection<S, B>| {
            (!one.machine.is_closed() || !one.machine.was_connected())
                .then(|| one.machine.can_be_relayed())
        };
        registry.peek(key, machine).flatten().ok_or_else(error::stale)
    };
    if !(check(a)? & check(b)?) || a == b {
        return Err(error::cannot_relay());
    }
    registry.with(el, a, |connection, _| connection.machine.handle_relay(b, true));
    registry.with(el, b, |connection, _| connection.machine.handle_relay(a, false));
    Ok(())
}

/// Passes the kept input of `source`, one read, or the end of its input to `partner`.
#[inline(never)]
pub(super) fn pass_on<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    (source, partner): (Conn, Conn),
    guard: &mut SigpipeGuard,
) {
    let takes_pipe = |one: &Connection<S, B>| {
        one.machine.queue().is_empty()
            && one.transport().and_then(Transport::plain_socket).is_some()
    };
    let takes_pipe = registry.peek(partner, takes_pipe) == Some(true);
    let segment = registry.with(el, source, |connection, el| {
        let spliced =
            connection.machine.has_input_to_read().then(|| read(connection, el, takes_pipe));
        connection.machine.poll_relay(spliced.flatten())
    });
    let Some(segment) = segment.flatten() else { return };
    registry.with(el, partner, |connection, el| {
        connection.machine.handle_relayed(segment);
        connection.send(el, guard);
    });
    registry.with(el, source, |connection, _| connection.machine.end_offer(Offer::default()));
}

/// Reads once: into a pipe, which is returned, or else into the machine's input.
fn read<S: 'static, B: ApiState>(
    connection: &mut Connection<S, B>,
    el: &mut EventLoop<S, B>,
    takes_pipe: bool,
) -> Option<Segment> {
    let socket = connection
        .transport()?
        .plain_socket()
        .filter(|_| takes_pipe && connection.machine.prefers_splice());
    match socket.and_then(|socket| socket.splice_in(el, &connection.service.policy.pool)) {
        Some(Ok((pipe, len))) => {
            return Some(Segment::Piped(pipe, connection.machine.handle_received(Ok(len))));
        }
        Some(Err(error)) => _ = connection.machine.handle_received(Err(error)),
        None => _ = connection.read(el, usize::MAX),
    }
    None
}
