//! The events that mark the beginning and the end of a callback.

use super::clock::Clock;
use super::{Machine, Notice, Shutdown, Stage};
use crate::Reason;
use crate::memory::Buffer;

impl Machine {
    pub(crate) fn open(&mut self) {
        debug_assert!(self.is_due(Notice::Open));
        (self.stage, self.clock) = (Stage::Open, Clock::new());
    }

    pub(crate) fn begin_shutdown(&mut self) {
        self.shutdown = Shutdown::Told;
    }

    /// [`writer_returned`](Self::writer_returned) has to follow.
    pub(crate) fn begin_drained(&mut self) {
        self.output.drained_was_told();
        self.writers += 1;
    }

    /// Returns the input that was never consumed. [`writer_returned`](Self::writer_returned) has to
    /// follow.
    pub(crate) fn begin_end(&mut self) -> Buffer {
        let rest = self.input.end();
        self.writers += 1;
        if self.policy.closes_on_end {
            self.begin_closing(Reason::PeerClosed);
        }
        rest
    }

    pub(crate) fn writer_returned(&mut self) {
        self.writers -= 1;
    }

    /// Lends out the kept input. [`end_offer`](Self::end_offer) has to follow.
    #[inline]
    pub(crate) fn begin_offer(&mut self) -> Buffer {
        self.input.begin_offer()
    }

    /// `declined` says that the last call of `on_data` consumed nothing of `rest`.
    #[inline]
    pub(crate) fn end_offer(&mut self, rest: Buffer, declined: bool) {
        let welcome = rest.is_empty() || self.offers_input();
        self.input.end_offer(rest, declined, !welcome);
        if self.input.is_empty() {
            return;
        }
        if self.is_closing() || self.has_finished() {
            self.input.discard(&self.policy.pool);
        } else if declined && welcome && self.input.len() > self.limits().max_input {
            self.give_up(Reason::InputLimit, false);
        }
    }

    /// Gives up the input, for a relay.
    pub(crate) fn take_input(&mut self) -> Buffer {
        let input = self.input.begin_offer();
        self.input.end_offer(Buffer::default(), false, false);
        input
    }

    /// Passes on the end of a relayed input.
    pub(crate) fn end_input(&mut self) {
        self.input.end();
    }

    pub(crate) fn report(&mut self) -> Reason {
        self.stage = Stage::Reported;
        *self.reason.take().expect("a finished connection has a reason")
    }
}
