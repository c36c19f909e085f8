//! Passing the input of two connections to each other.
//!
//! A relayed connection is read in the flush, and not when it is reported readable. Its bytes then go
//! straight on to the other side, through a block or a pipe that is free again for the next connection.

use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::Hub;
use super::connection::Connection;
use crate::machine::Notice;
use crate::memory::Segment;
use crate::transport::SigpipeGuard;
use crate::{Conn, error};

/// Below this a copy is cheaper than a splice.
const SPLICE_FROM: usize = 16 << 10;

/// What the hub keeps for each side of a relay.
#[derive(Clone, Copy)]
pub(super) struct Link {
    partner: Conn,
    /// How many bytes have been read from this side and passed on.
    relayed: u64,
    readable: bool,
    /// Whether the last read was large enough to splice the next.
    bulk: bool,
}

pub(crate) fn relay<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    a: Conn,
    b: Conn,
) -> io::Result<()> {
    // A connect can fail before it returns, and has to have the same effect as one that fails later.
    let find = |key| {
        let unconnected =
            Hub::find_until_reported(el, key).ok().filter(|side| !side.machine().was_connected());
        unconnected.map_or_else(|| Hub::find(el, key), Ok)
    };
    let sides = [find(a)?, find(b)?];
    if a == b || !sides.iter().all(|side| side.machine().can_be_relayed()) {
        return Err(error::cannot_relay());
    }
    for (side, other) in [(&sides[0], &sides[1]), (&sides[1], &sides[0])] {
        let link = Link { partner: other.key, relayed: 0, readable: false, bulk: false };
        side.set_link(link);
        side.machine_mut().partner_is(other.machine().as_partner());
    }
    sides.iter().for_each(|side| side.apply(el));
    Ok(())
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    pub(crate) fn relayed(&self) -> u64 {
        self.link().map_or(0, |link| link.relayed)
    }

    fn link(&self) -> Option<Link> {
        self.hub().table.borrow().link(self.key)
    }

    fn set_link(&self, link: Link) {
        self.hub().table.borrow_mut().set_link(self.key, link);
    }

    fn partner(&self) -> Option<Rc<Self>> {
        self.hub().table.borrow().get(self.link()?.partner)
    }

    /// Tells the other side of a change in this one.
    pub(super) fn tell_partner(&self, el: &mut EventLoop<S, B>) {
        let Some(partner) = self.partner() else { return };
        let summary = self.machine().as_partner();
        if partner.machine_mut().partner_is(summary) {
            partner.apply(el);
        }
    }

    pub(super) fn relay_later(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if let Some(link) = self.link().filter(|_| self.machine().wants_input()) {
            self.set_link(Link { readable: true, ..link });
            self.machine_mut().input_is_waiting();
            return self.hub().flush_later(self);
        }
        self.apply(el);
    }

    /// Passes on kept input, one read, or the end. The caller has to apply this side's effects.
    pub(super) fn pass_on(&self, el: &mut EventLoop<S, B>, guard: &mut SigpipeGuard) {
        let (Some(mut link), Some(sink)) = (self.link(), self.partner()) else {
            return;
        };
        let readable = std::mem::take(&mut link.readable) && self.machine().wants_input();
        let segment = if self.machine().is_pending(Notice::Input) {
            Some(Segment::Copied(self.machine_mut().take_input()))
        } else if readable {
            self.read_segment(el, link.bulk && sink.machine().queue().is_empty())
        } else {
            None
        };
        if let Some(len) = segment.as_ref().map(Segment::len) {
            (link.relayed, link.bulk) = (link.relayed + len, len >= SPLICE_FROM as u64);
        }
        self.set_link(link);
        if self.machine().is_pending(Notice::End) {
            self.machine_mut().end_input();
        }
        if let Some(segment) = segment {
            sink.machine_mut().relay_in(segment);
            sink.send(el, guard);
            sink.apply(el);
        }
    }

    fn read_segment(&self, el: &mut EventLoop<S, B>, splice: bool) -> Option<Segment> {
        let pool = &self.hub().pool;
        if splice && let Some(result) = self.transport()?.splice_in(el, pool) {
            let (pipe, result) =
                result.map_or_else(|e| (None, Err(e)), |(pipe, len)| (Some(pipe), Ok(len)));
            let len = self.machine_mut().note_read(result);
            return pipe.map(|pipe| Segment::Piped(pipe, len));
        }
        (self.read(el, usize::MAX).0 > 0).then(|| Segment::Copied(self.machine_mut().take_input()))
    }
}
