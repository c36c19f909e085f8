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
        self.shutdown = Shutdown::Notified;
    }

    /// Call this before `on_drained`, and
    /// [`reply_callback_returned`](Self::reply_callback_returned) after it.
    pub(crate) fn begin_drained(&mut self) {
        self.output.clear_drained();
        self.reply_callbacks += 1;
    }

    /// Call this before `on_end`, and [`reply_callback_returned`](Self::reply_callback_returned)
    /// after it. Returns the input that was never consumed.
    pub(crate) fn begin_end(&mut self) -> Buffer {
        let rest = self.input.end();
        self.reply_callbacks += 1;
        if self.policy.closes_on_end {
            self.begin_closing(Reason::PeerClosed);
        }
        rest
    }

    pub(crate) fn reply_callback_returned(&mut self) {
        self.reply_callbacks -= 1;
    }

    /// Lends out the kept input for `on_data`. [`end_offer`](Self::end_offer) has to follow.
    #[inline]
    pub(crate) fn begin_offer(&mut self) -> Buffer {
        self.input.begin_offer()
    }

    /// Takes back the unconsumed input, `rest`. `declined` says that the last call of `on_data`
    /// consumed none of it.
    #[inline]
    pub(crate) fn end_offer(&mut self, rest: Buffer, declined: bool) {
        let accepts_input = rest.is_empty() || self.offers_input();
        self.input.end_offer(rest, declined, !accepts_input);
        if self.input.is_empty() {
            return;
        }
        if self.is_closing() || self.has_finished() {
            self.input.discard(&self.policy.pool);
        } else if declined && accepts_input && self.input.len() > self.limits().max_input {
            self.finish_uncleanly(Reason::InputLimit, false);
        }
    }

    /// Takes all of the kept input, for a relay to pass on.
    pub(crate) fn take_input(&mut self) -> Buffer {
        let input = self.input.begin_offer();
        self.input.end_offer(Buffer::default(), false, false);
        input
    }

    /// Marks the end of a relayed input, which the partner then learns from `as_partner`.
    pub(crate) fn end_input(&mut self) {
        self.input.end();
    }

    pub(crate) fn take_close_reason(&mut self) -> Reason {
        self.stage = Stage::Reported;
        *self.reason.take().expect("a finished connection has a reason")
    }
}
