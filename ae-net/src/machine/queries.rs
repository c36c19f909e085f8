//! What follows from a connection's state. Nothing here changes the machine.

use ae_core::Time;

use super::output::Sink;
use super::relay::Partner;
use super::{Machine, Notice, Origin, Shutdown, Stage, Step};
use crate::Reason;
use crate::limits::Limits;
use crate::memory::Queue;

impl Machine {
    pub(super) fn limits(&self) -> &Limits {
        &self.policy.limits
    }

    pub(crate) fn has_filter(&self) -> bool {
        self.policy.has_filter
    }

    pub(crate) fn is_connecting(&self) -> bool {
        self.stage == Stage::Connecting
    }

    #[inline]
    pub(crate) fn is_handshaking(&self) -> bool {
        self.stage == Stage::Handshaking
    }

    /// Before that, the kernel's send queue holds no output, and Linux counts the SYN in it.
    pub(crate) fn was_connected(&self) -> bool {
        !matches!(self.stage, Stage::Backlogged | Stage::Connecting | Stage::Handshaking)
            && !matches!(
                self.reason.as_deref(),
                Some(Reason::ConnectFailed(_) | Reason::HandshakeFailed(_))
            )
    }

    pub(crate) fn has_finished(&self) -> bool {
        matches!(self.stage, Stage::Finished(_) | Stage::Closed | Stage::Reported)
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.reason.as_deref().is_some_and(Reason::is_clean)
    }

    pub(super) fn has_failed(&self) -> bool {
        matches!(self.reason.as_deref(), Some(Reason::Error(_)))
    }

    pub(super) fn is_held_by_output(&self) -> bool {
        (self.output.is_full() && !self.is_relayed())
            && self.limits().pause_when_full.unwrap_or(self.origin != Origin::Outgoing)
            && self.credit.is_none_or(|credit| credit <= 0)
    }

    /// Whether the connection only waits for input, as a busy one nearly always does. Its effects are
    /// then to watch for input, to flush if anything is queued, and to [wake](Self::wake).
    #[inline]
    pub(crate) fn is_steady(&self) -> bool {
        self.is_plain()
            && self.shutdown == Shutdown::No
            && self.input.is_steady()
            && self.output.is_steady()
    }

    /// Whether it is open, and neither closing, failed nor relayed.
    #[inline]
    fn is_plain(&self) -> bool {
        self.stage == Stage::Open && self.reason.is_none() && self.partner.is_none()
    }

    #[inline]
    pub(crate) fn has_timeouts(&self) -> bool {
        self.limits().idle_timeout.is_some() || self.limits().read_timeout.is_some()
    }

    /// Whether a failed connection has had its share of this turn.
    pub(super) fn is_out_of_credit(&self) -> bool {
        self.has_failed() && self.credit.is_some_and(|credit| credit <= 0)
    }

    /// Whether the user, or the other side of a relay, has asked for no input.
    pub(super) fn is_paused(&self) -> bool {
        self.input.is_paused() || self.waits_for_partner()
    }

    /// Whether `on_data` may be called.
    #[inline]
    pub(crate) fn offers_input(&self) -> bool {
        let is_usual = self.is_plain() && !self.input.is_paused() && !self.output.is_full();
        is_usual || self.takes_input() && !self.is_relayed()
    }

    /// Whether input has somewhere to go.
    #[inline(never)]
    pub(crate) fn takes_input(&self) -> bool {
        let held_back = self.is_paused() || self.is_held_by_output() || self.is_out_of_credit();
        self.stage == Stage::Open && !self.is_closing() && !held_back
    }

    /// Whether the transport should be read.
    #[inline]
    pub(crate) fn wants_input(&self) -> bool {
        // A closing connection reads on, to see the end and to leave nothing unread. A failed one
        // reads once even if it is paused, because it stays open only if there is input to keep.
        let peeks = self.has_failed() && self.input.is_empty();
        let regardless = self.is_closing() || peeks;
        let welcome = self.takes_input() && self.input.may_grow(self.limits().max_input);
        (welcome || regardless && self.stage == Stage::Open)
            && self.input.is_flowing()
            && !self.input.is_offering()
    }

    pub(super) fn peer_is_done(&self) -> bool {
        let is_ignored = !self.input.is_flowing() || self.partner == Some(Partner::Cut);
        self.input.has_ended() || is_ignored && self.is_closing()
    }

    /// Whether the user is in the middle of a reply that `on_drained` or a relay goes on with.
    pub(super) fn is_feeding(&self) -> bool {
        let waits = self.output.is_full() || self.output.is_drained();
        self.output.is_flowing()
            && (self.writers > 0 || self.is_relayed() || waits && self.policy.has_on_drained)
    }

    /// Whether the output is complete, and the peer can read all of it whatever happens here.
    pub(super) fn is_delivered(&self) -> bool {
        self.output.is_complete() && (self.is_unix || self.output.send_queue_is_empty())
    }

    /// Whether closing now would cut the stream that the peer sees.
    pub(crate) fn would_cut(&self) -> bool {
        let source_was_cut = self.partner == Some(Partner::Cut);
        self.unsent() > 0 || self.is_feeding() || self.output.filter_holds() || source_was_cut
    }

    /// How many bytes of input are kept.
    pub(crate) fn kept(&self) -> usize {
        self.input.len()
    }

    pub(crate) fn queue(&self) -> &Queue {
        self.output.queue()
    }

    /// How many written bytes are queued, or were dropped.
    pub(crate) fn unsent(&self) -> u64 {
        self.output.dropped().saturating_add(self.queue().len())
    }

    /// Whether the callback has to be called.
    #[inline]
    pub(crate) fn is_due(&self, notice: Notice) -> bool {
        let is_relayed = self.is_relayed() && matches!(notice, Notice::Input | Notice::End);
        self.is_pending(notice) && !is_relayed
    }

    pub(super) fn has_input_to_relay(&self) -> bool {
        self.is_relayed() && (self.is_pending(Notice::Input) || self.is_pending(Notice::End))
    }

    /// Whether there is something to tell, be it to the user or to the other side of a relay.
    #[inline]
    pub(crate) fn is_pending(&self, notice: Notice) -> bool {
        let writes = || self.stage == Stage::Open && self.output.is_flowing();
        match notice {
            Notice::Open => self.stage == Stage::Connected,
            Notice::Shutdown => self.shutdown == Shutdown::Untold && self.stage == Stage::Open,
            // A failed connection that is paused may be waiting for this very call to resume it.
            Notice::Drained => {
                let stuck = || self.input.is_paused() && !self.input.is_empty();
                let is_news = || self.policy.has_on_drained && (!self.has_failed() || stuck());
                self.output.is_drained() && writes() && is_news()
            }
            Notice::Input => self.input.is_due() && self.takes_input(),
            Notice::Read => self.input.filter_has_more() && self.wants_input(),
            // After a failure the input may have been cut, so it must not seem to have ended.
            Notice::End => {
                let untold = self.input.is_spent() && !self.input.has_ended();
                untold && self.takes_input() && !self.has_failed()
            }
            Notice::Close => self.stage == Stage::Closed,
        }
    }

    /// The next thing to do in a flush.
    #[inline]
    pub(crate) fn next_step(&self) -> Option<Step> {
        let output = &self.output;
        if self.stage != Stage::Open || output.sink() != Sink::Ready {
            let handshake_waits = self.is_handshaking() && output.filter_holds();
            return (handshake_waits && output.sink() == Sink::Ready).then_some(Step::Flush);
        }
        if self.has_failed() {
            return self.is_out_of_credit().then_some(Step::Flush);
        }
        if !output.queue().is_empty() {
            return Some(Step::Send);
        }
        if output.filter_must_end() && !output.is_flowing() {
            return Some(Step::EndFilter);
        }
        // What the transport holds must keep the loop from finding itself idle.
        let unread = || !self.wants_input() && !self.input.is_offering();
        if output.is_unflushed() && (output.filter_holds() || !output.is_flowing() || unread()) {
            return Some(Step::Flush);
        }
        if output.is_flowing() {
            return None;
        }
        match self.peer_is_done() && output.send_queue_is_unknown() {
            true => Some(Step::Probe),
            false if self.partner == Some(Partner::Cut) => None,
            false => (!output.has_ended()).then_some(Step::End),
        }
    }

    /// What to do first when the timer fires, so that no timeout is judged on old knowledge.
    pub(crate) fn step_on_wake(&self, now: Time) -> Option<Step> {
        let waits = self.waits();
        let step = if self.stage == Stage::Backlogged { Step::Connect } else { Step::Probe };
        (waits.check.is_some() && self.clock.nearest(&waits) <= now).then_some(step)
    }
}
