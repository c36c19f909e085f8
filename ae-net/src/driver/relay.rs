//! Passing the input of two connections to each other.
//!
//! A relayed connection is read in the flush, and not when it is reported readable. Its bytes are
//! then sent to the partner at once, so the block or the pipe that carried them is free again for
//! the next connection.

use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::Registry;
use super::connection::Connection;
use crate::machine::{Notice, Step};
use crate::memory::{Buffer, Segment};
use crate::transport::SigpipeGuard;
use crate::{Conn, error};

/// For a read that is shorter than this, a copy is cheaper than a splice.
const MIN_SPLICE_LEN: u64 = 16 << 10;
/// This many short reads in a row end the splicing. A single one is often only the tail of a long
/// message.
const SHORT_READS: u8 = 4;

/// What the connection table keeps for each side of a relay.
#[derive(Clone, Copy)]
pub(super) struct RelayState {
    partner: Conn,
    /// How many bytes have been read from this side and passed on.
    relayed: u64,
    /// Whether the socket was reported readable, and is to be read in the next flush.
    readable: bool,
    /// Reads are spliced while this is above zero. A short read decrements it, and a long read
    /// resets it to `SHORT_READS`.
    splices_left: u8,
}

pub(crate) fn relay<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    a: Conn,
    b: Conn,
) -> io::Result<()> {
    // Accept a connection whose connect has already failed. That can happen before `connect`
    // returns, and has to have the same effect on the relay as a later failure.
    let find = |key| {
        let unconnected = Registry::find_until_reported(el, key)
            .ok()
            .filter(|side| !side.machine().was_connected());
        unconnected.map_or_else(|| Registry::find(el, key), Ok)
    };
    let sides = [find(a)?, find(b)?];
    if a == b || !sides.iter().all(|side| side.machine().can_be_relayed()) {
        return Err(error::cannot_relay());
    }
    for (side, other) in [(&sides[0], &sides[1]), (&sides[1], &sides[0])] {
        let relay_state =
            RelayState { partner: other.key, relayed: 0, readable: false, splices_left: 0 };
        side.set_relay_state(relay_state);
        side.machine_mut().set_partner_state(other.machine().as_partner());
    }
    sides.iter().for_each(|side| side.apply(el));
    Ok(())
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    pub(crate) fn relayed(&self) -> u64 {
        self.relay_state().map_or(0, |relay_state| relay_state.relayed)
    }

    fn relay_state(&self) -> Option<RelayState> {
        self.registry().table.borrow().relay_state(self.key)
    }

    fn set_relay_state(&self, relay_state: RelayState) {
        self.registry().table.borrow_mut().set_relay_state(self.key, relay_state);
    }

    fn partner(&self) -> Option<Rc<Self>> {
        self.registry().table.borrow().get(self.relay_state()?.partner)
    }

    /// Copies this side's state to its partner, and applies the partner's effects if it changed.
    pub(super) fn update_partner(&self, el: &mut EventLoop<S, B>) {
        let Some(partner) = self.partner() else { return };
        let summary = self.machine().as_partner();
        if partner.machine_mut().set_partner_state(summary) {
            partner.apply(el);
        }
    }

    /// If this side is waiting for its partner, probes whether the partner's output is making
    /// progress.
    pub(super) fn probe_partner(&self, el: &mut EventLoop<S, B>) {
        let Some(partner) = self.partner().filter(|_| self.machine().waits_for_partner()) else {
            return;
        };
        partner.take_step(el, Step::Probe);
        if partner.machine_mut().take_progress() {
            self.machine_mut().partner_progressed();
        }
        partner.apply(el);
    }

    /// Passes on the unconsumed input that `on_end` was given, when `on_end` has started a relay.
    pub(super) fn relay_unconsumed(&self, el: &mut EventLoop<S, B>, rest: Buffer) {
        let (Some(relay_state), Some(partner)) = (self.relay_state(), self.partner()) else {
            return;
        };
        self.set_relay_state(RelayState {
            relayed: relay_state.relayed + rest.len() as u64,
            ..relay_state
        });
        partner.update(el, |machine| machine.relay_in(Segment::Copied(rest)));
    }

    pub(super) fn relay_later(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if let Some(relay_state) = self.relay_state().filter(|_| self.machine().wants_input()) {
            self.set_relay_state(RelayState { readable: true, ..relay_state });
            self.machine_mut().note_input_arrived();
            return self.registry().flush_later(self);
        }
        self.apply(el);
    }

    /// Passes the kept input, one read, or the end of the input to the partner. The caller has to
    /// apply this side's effects.
    #[inline(never)]
    pub(super) fn relay_input(&self, el: &mut EventLoop<S, B>, guard: &mut SigpipeGuard) {
        let (Some(mut relay_state), Some(partner)) = (self.relay_state(), self.partner()) else {
            return;
        };
        let readable = std::mem::take(&mut relay_state.readable) && self.machine().wants_input();
        let segment = if self.machine().is_pending(Notice::Input) {
            Some(Segment::Copied(self.machine_mut().take_input()))
        } else if readable && !self.machine().takes_input() {
            // A failed side whose partner is busy reads only to learn whether it has input to keep.
            self.read(el, usize::MAX);
            None
        } else if readable {
            let takes_pipe =
                || partner.transport_ref().is_some_and(|partner| partner.plain_socket().is_some());
            self.read_segment(
                el,
                relay_state.splices_left > 0
                    && partner.machine().queue().is_empty()
                    && takes_pipe(),
            )
        } else {
            None
        };
        if let Some(len) = segment.as_ref().map(Segment::len) {
            relay_state.relayed += len;
            relay_state.splices_left = if len < MIN_SPLICE_LEN {
                relay_state.splices_left.saturating_sub(1)
            } else {
                SHORT_READS
            };
        }
        self.set_relay_state(relay_state);
        if self.machine().is_pending(Notice::End) {
            self.machine_mut().end_input();
        }
        if let Some(segment) = segment {
            partner.machine_mut().relay_in(segment);
            partner.send(el, guard);
            partner.apply(el);
        }
    }

    fn read_segment(&self, el: &mut EventLoop<S, B>, splice: bool) -> Option<Segment> {
        let pool = &self.registry().pool;
        if splice
            && let Some(result) =
                self.transport_ref()?.plain_socket().and_then(|wire| wire.splice_in(el, pool))
        {
            let (pipe, result) =
                result.map_or_else(|e| (None, Err(e)), |(pipe, len)| (Some(pipe), Ok(len)));
            let len = self.machine_mut().note_read(result);
            return pipe.map(|pipe| Segment::Piped(pipe, len));
        }
        (self.read(el, usize::MAX).0 > 0).then(|| Segment::Copied(self.machine_mut().take_input()))
    }
}
