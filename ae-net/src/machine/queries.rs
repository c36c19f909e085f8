//! Questions about a connection's state. Nothing here changes the machine.

use ae_core::Time;

use super::output::SendState;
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

    /// Whether the connect and any handshake have succeeded. Until then the kernel's send queue
    /// holds none of the user's output, although Linux counts the SYN in it.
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

    pub(super) fn is_paused_by_output(&self) -> bool {
        (self.output.is_full() && !self.is_relayed())
            && self.limits().pause_when_full.unwrap_or(self.origin != Origin::Outgoing)
            && self.credit.is_none_or(|credit| credit <= 0)
    }

    /// Whether the connection is in the usual state of a busy one: open, and waiting only for
    /// input. Its effects are then to watch for input, to flush if anything is queued, and to
    /// [wake](Self::wake), so the driver can take a fast path.
    #[inline]
    pub(crate) fn is_steady(&self) -> bool {
        self.is_simply_open()
            && self.shutdown == Shutdown::NotRequested
            && self.input.is_steady()
            && self.output.is_steady()
    }

    /// Whether the connection is open, and neither closing, failed nor relayed.
    #[inline]
    fn is_simply_open(&self) -> bool {
        self.stage == Stage::Open && self.reason.is_none() && self.partner.is_none()
    }

    #[inline]
    pub(crate) fn has_timeouts(&self) -> bool {
        self.limits().idle_timeout.is_some() || self.limits().read_timeout.is_some()
    }

    /// Whether a failed connection has used up its `credit` for this turn.
    pub(super) fn is_out_of_credit(&self) -> bool {
        self.has_failed() && self.credit.is_some_and(|credit| credit <= 0)
    }

    /// Whether the user has paused the connection, or its relay partner cannot take bytes now.
    pub(super) fn is_paused(&self) -> bool {
        self.input.is_paused() || self.waits_for_partner()
    }

    /// Whether `on_data` may be called.
    #[inline]
    pub(crate) fn offers_input(&self) -> bool {
        let is_usual = self.is_simply_open() && !self.input.is_paused() && !self.output.is_full();
        is_usual || self.takes_input() && !self.is_relayed()
    }

    /// Whether `on_data` or the relay partner can be given input now.
    #[inline(never)]
    pub(crate) fn takes_input(&self) -> bool {
        let held_back = self.is_paused() || self.is_paused_by_output() || self.is_out_of_credit();
        self.stage == Stage::Open && !self.is_closing() && !held_back
    }

    /// Whether the transport should be read.
    #[inline]
    pub(crate) fn wants_input(&self) -> bool {
        // A closing connection keeps reading, to see the end and to leave nothing unread. A failed
        // connection reads once even if it is paused, because it stays open only if it has input to
        // keep.
        let peeks = self.has_failed() && self.input.is_empty();
        let must_read = self.is_closing() || peeks;
        let accepts_input = self.takes_input() && self.input.may_grow(self.limits().max_input);
        (accepts_input || must_read && self.stage == Stage::Open)
            && self.input.is_flowing()
            && !self.input.is_offering()
    }

    /// Whether a close has nothing more to wait for from the peer's direction.
    pub(super) fn peer_is_done(&self) -> bool {
        let is_ignored = !self.input.is_flowing() || self.partner == Some(Partner::ClosedUncleanly);
        self.input.has_ended() || is_ignored && self.is_closing()
    }

    /// Whether more of a reply is still to be written, by `on_drained`, `on_end` or a relay (rule
    /// 5).
    pub(super) fn is_reply_in_progress(&self) -> bool {
        let waits = self.output.is_full() || self.output.is_drained();
        self.output.is_flowing()
            && (self.reply_callbacks > 0
                || self.is_relayed()
                || waits && self.policy.has_on_drained)
    }

    /// Whether the output is complete, and the peer can read all of it however the socket is
    /// closed.
    pub(super) fn is_delivered(&self) -> bool {
        self.output.is_complete() && (self.is_unix || self.output.send_queue_is_empty())
    }

    /// Whether closing now would truncate the stream that the peer sees.
    pub(crate) fn would_truncate(&self) -> bool {
        let source_failed = self.partner == Some(Partner::ClosedUncleanly);
        self.unsent() > 0
            || self.is_reply_in_progress()
            || self.output.filter_holds_output()
            || source_failed
    }

    /// How many bytes of input are kept.
    pub(crate) fn kept_len(&self) -> usize {
        self.input.len()
    }

    pub(crate) fn queue(&self) -> &Queue {
        self.output.queue()
    }

    /// How many written bytes are queued, or were dropped.
    pub(crate) fn unsent(&self) -> u64 {
        self.output.dropped().saturating_add(self.queue().len())
    }

    /// Whether the callback for `notice` has to be called. A relay's input and end get no callback.
    #[inline]
    pub(crate) fn is_due(&self, notice: Notice) -> bool {
        let is_relayed = self.is_relayed() && matches!(notice, Notice::Input | Notice::End);
        self.is_pending(notice) && !is_relayed
    }

    pub(super) fn has_input_to_relay(&self) -> bool {
        self.is_relayed() && (self.is_pending(Notice::Input) || self.is_pending(Notice::End))
    }

    /// Whether `notice` is waiting to be handled, by the user or by the relay.
    #[inline]
    pub(crate) fn is_pending(&self, notice: Notice) -> bool {
        let writes = || self.stage == Stage::Open && self.output.is_flowing();
        match notice {
            Notice::Open => self.stage == Stage::Connected,
            Notice::Shutdown => self.shutdown == Shutdown::Due && self.stage == Stage::Open,
            // A failed connection gets `on_drained` only if it is paused with kept input, because
            // that callback may be what resumes it (rule 1).
            Notice::Drained => {
                let is_paused_with_input = || self.input.is_paused() && !self.input.is_empty();
                let is_wanted =
                    || self.policy.has_on_drained && (!self.has_failed() || is_paused_with_input());
                self.output.is_drained() && writes() && is_wanted()
            }
            Notice::Input => self.input.is_due() && self.takes_input(),
            Notice::Read => self.input.filter_has_more() && self.wants_input(),
            // After a failure the input may be truncated, so it must not seem to have ended.
            Notice::End => {
                let unreported = self.input.is_fully_offered() && !self.input.has_ended();
                unreported && self.takes_input() && !self.has_failed()
            }
            Notice::Close => self.stage == Stage::Closed,
        }
    }

    /// Returns the next call that the flush has to make on the transport.
    #[inline]
    pub(crate) fn next_step(&self) -> Option<Step> {
        let output = &self.output;
        if self.stage != Stage::Open || output.send_state() != SendState::Ready {
            let handshake_waits = self.is_handshaking() && output.filter_holds_output();
            return (handshake_waits && output.send_state() == SendState::Ready)
                .then_some(Step::Flush);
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
        // Flush when the socket is not being read, so that the bytes that the transport still holds
        // keep the loop from counting as idle.
        let unread = || !self.wants_input() && !self.input.is_offering();
        if output.is_unflushed()
            && (output.filter_holds_output() || !output.is_flowing() || unread())
        {
            return Some(Step::Flush);
        }
        if output.is_flowing() {
            return None;
        }
        match self.peer_is_done() && output.send_queue_is_unknown() {
            true => Some(Step::Probe),
            false if self.partner == Some(Partner::ClosedUncleanly) => None,
            false => (!output.has_ended()).then_some(Step::End),
        }
    }

    /// Returns the step to take first when the timer fires, so that no timeout is judged on an old
    /// probe.
    pub(crate) fn step_on_wake(&self, now: Time) -> Option<Step> {
        let waits = self.waits();
        let step = if self.stage == Stage::Backlogged { Step::Connect } else { Step::Probe };
        (waits.check.is_some() && self.clock.nearest(&waits) <= now).then_some(step)
    }
}
