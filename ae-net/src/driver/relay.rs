//! Passing the input of two connections to each other.
//!
//! A relayed connection is read in the flush, and not when it is reported readable. Its bytes then go
//! straight on to the other side, through a block or a pipe that is free again for the next connection.

use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::Hub;
use super::connection::Connection;
use crate::machine::{Notice, Step};
use crate::memory::{Buffer, Segment};
use crate::transport::SigpipeGuard;
use crate::{Conn, error};

/// Below this a copy is cheaper than a splice.
const SPLICE_FROM: u64 = 16 << 10;
/// This many short reads in a row end the splicing. One alone is often the tail of a long message.
const SHORT_READS: u8 = 4;

/// What the hub keeps for each side of a relay.
#[derive(Clone, Copy)]
pub(super) struct Link {
    partner: Conn,
    /// How many bytes have been read from this side and passed on.
    relayed: u64,
    readable: bool,
    /// While this is above zero, reads are spliced. Each short one takes one off.
    bulk: u8,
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
        let link = Link { partner: other.key, relayed: 0, readable: false, bulk: 0 };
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

    /// Finds out whether the other side is getting on, if this one is waiting for it.
    pub(super) fn check_on_partner(&self, el: &mut EventLoop<S, B>) {
        let Some(partner) = self.partner().filter(|_| self.machine().waits_for_partner()) else {
            return;
        };
        partner.take_step(el, Step::Probe);
        if partner.machine_mut().take_progress() {
            self.machine_mut().partner_progressed();
        }
        partner.apply(el);
    }

    /// For a relay that was started in `on_end`, which had been given the last of the input.
    pub(super) fn pass_on_rest(&self, el: &mut EventLoop<S, B>, rest: Buffer) {
        let (Some(link), Some(sink)) = (self.link(), self.partner()) else { return };
        self.set_link(Link { relayed: link.relayed + rest.len() as u64, ..link });
        sink.update(el, |machine| machine.relay_in(Segment::Copied(rest)));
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
    #[inline(never)]
    pub(super) fn pass_on(&self, el: &mut EventLoop<S, B>, guard: &mut SigpipeGuard) {
        let (Some(mut link), Some(sink)) = (self.link(), self.partner()) else {
            return;
        };
        let readable = std::mem::take(&mut link.readable) && self.machine().wants_input();
        let segment = if self.machine().is_pending(Notice::Input) {
            Some(Segment::Copied(self.machine_mut().take_input()))
        } else if readable && !self.machine().takes_input() {
            // A failed side that is held back only looks whether it has any input to keep.
            self.read(el, usize::MAX);
            None
        } else if readable {
            let takes_pipe =
                || sink.transport_ref().is_some_and(|sink| sink.plain_socket().is_some());
            self.read_segment(
                el,
                link.bulk > 0 && sink.machine().queue().is_empty() && takes_pipe(),
            )
        } else {
            None
        };
        if let Some(len) = segment.as_ref().map(Segment::len) {
            link.relayed += len;
            link.bulk = if len < SPLICE_FROM { link.bulk.saturating_sub(1) } else { SHORT_READS };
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
