//! Which callback is due, and what its beginning and its return change.

use super::clock::Clock;
use super::{Machine, Origin, Parting, State, Stop};
use crate::Reason;
use crate::memory::Buffer;

/// A kind of callback that can fall due.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Notice {
    Open,
    Shutdown,
    Drained,
    Input,
    Read,
    End,
    Close,
}

impl Notice {
    /// Every notice, in the order of delivery.
    pub(crate) const ALL: [Notice; 7] = {
        use Notice::*;
        [Open, Shutdown, Drained, Input, Read, End, Close]
    };
}

/// A callback that has begun. [`Machine::handle_return`] has to follow.
pub(crate) enum Callback {
    Open,
    Shutdown,
    Drained,
    /// The input is out of the machine while `on_data` or the relay partner has it.
    Data(Offer),
    /// No callback yet, but a read: input may be waiting that the loop will not report.
    Read,
    /// It has the input that was never consumed.
    End(Buffer),
    Close(Option<Reason>),
}

#[derive(Default)]
pub(crate) struct Offer {
    pub(crate) input: Buffer,
    pub(crate) consumed: usize,
    /// Whether the last call of `on_data` consumed nothing.
    pub(crate) declined: bool,
}

impl Machine {
    /// Begins the callback for `notice`, if that is due.
    #[inline]
    pub(crate) fn poll_callback(&mut self, notice: Notice) -> Option<Callback> {
        self.is_due(notice).then(|| match (notice, &mut self.state) {
            (Notice::Open, _) => {
                (self.has_opened, self.clock) = (true, Clock::new());
                self.output.open();
                Callback::Open
            }
            (Notice::Shutdown, _) => {
                self.stop = Stop::Begun;
                Callback::Shutdown
            }
            (Notice::Drained, _) => {
                self.output.clear_drained();
                self.awaits_flush &= !self.is_flushed() && !self.has_failed();
                self.feeding += 1;
                Callback::Drained
            }
            (Notice::Input, _) => Callback::Data(self.begin_offer()),
            (Notice::Read, _) => Callback::Read,
            (Notice::End, _) => {
                let rest = self.input.begin_end();
                if self.policy.closes_on_end {
                    self.begin_closing(Parting::PeerClosed);
                }
                Callback::End(rest)
            }
            (_, State::Closed { reason, .. }) => {
                Callback::Close(reason.take().map(|reason| *reason))
            }
            _ => unreachable!("`on_close` is due only once the connection has closed"),
        })
    }

    /// Lends out the kept input. [`end_offer`](Self::end_offer) has to follow.
    #[inline]
    pub(crate) fn begin_offer(&mut self) -> Offer {
        Offer { input: self.input.begin_offer(), consumed: 0, declined: false }
    }

    /// Records that a callback has returned or unwound.
    pub(crate) fn handle_return(&mut self, callback: Callback) {
        match callback {
            Callback::Drained => self.feeding -= 1,
            Callback::Data(offer) => self.end_offer(offer),
            Callback::End(mut rest) => {
                // The rest stays for a relay or another service, unless `on_end` has used it up.
                let is_passed_on = self.relay.is_some() || !self.has_opened;
                if self.policy.has_on_end && !is_passed_on || self.discards_input() {
                    rest.clear(&self.policy.pool);
                }
                self.input.finish_end(rest, self.relay.is_some());
                if !self.has_opened {
                    self.input.offer_all_again();
                }
            }
            _ => {}
        }
    }

    /// Takes back the input that was not consumed.
    #[inline]
    pub(crate) fn end_offer(&mut self, Offer { mut input, consumed, declined }: Offer) {
        input.consume(consumed, &self.policy.pool);
        if input.is_empty() || self.discards_input() {
            input.clear(&self.policy.pool);
            return self.input.end_offer(input, false, false);
        }
        // A failed connection that is working through its last input is not idle.
        if consumed > 0 && self.has_failed() {
            self.clock.restart_idle();
        }
        input.shrink(&self.policy.pool);
        let is_wanted = self.offers_input();
        self.input.end_offer(input, declined, !is_wanted);
        if declined && is_wanted && self.input.len() > self.limits().max_input {
            self.give_up(Reason::InputLimit);
        }
    }

    /// Whether the callback for `notice` has to be called. A relay's input and end get no callback.
    #[inline]
    pub(super) fn is_due(&self, notice: Notice) -> bool {
        let is_input = matches!(notice, Notice::Input | Notice::Read | Notice::End);
        self.is_pending(notice) && !(is_input && self.relay.is_some())
    }

    /// Whether `notice` is waiting to be handled, by the user or by the relay.
    #[inline]
    pub(super) fn is_pending(&self, notice: Notice) -> bool {
        match notice {
            // After a move, the old service's `on_data` or `on_end` has to return first.
            Notice::Open => {
                let is_lent = || self.input.is_offering() || self.input.is_ending();
                !self.has_opened && self.was_connected() && !self.is_closed() && !is_lent()
            }
            Notice::Shutdown => self.stop == Stop::Due && self.is_running(),
            // A failed connection gets `on_drained` only if it is paused with kept input, because
            // that callback may be what resumes it (rule 1).
            Notice::Drained => {
                let is_wanted =
                    || !self.has_failed() || self.input.is_paused() && !self.input.is_empty();
                let has_drained = self.output.is_drained() && self.output.is_flowing()
                    || self.awaits_flush && (self.is_flushed() || self.has_failed());
                has_drained && self.policy.has_on_drained && self.is_running() && is_wanted()
            }
            Notice::Input => self.input.is_due() && self.takes_input(),
            Notice::Read => self.input.is_waiting() && self.wants_input(),
            // After a failure the input may be truncated, so it must not seem to have ended.
            Notice::End => self.input.is_end_due() && self.takes_input() && !self.has_failed(),
            Notice::Close => {
                matches!(self.state, State::Closed { close: None, reason: Some(_), .. })
            }
        }
    }

    /// Whether `on_data` may be called.
    #[inline]
    pub(crate) fn offers_input(&self) -> bool {
        self.relay.is_none() && self.takes_input()
    }

    /// Whether `on_data` or the relay partner can be given input now.
    #[inline]
    pub(super) fn takes_input(&self) -> bool {
        matches!(self.state, State::Open { .. } | State::Failed { allowance: 1.., .. })
            && self.has_opened
            && !self.is_paused()
            && !self.is_paused_by_output()
    }

    /// Whether the transport should be read.
    #[inline]
    pub(crate) fn wants_input(&self) -> bool {
        let is_taken = self.takes_input() && self.input.may_grow(self.limits().max_input);
        // A closing connection keeps reading, to see the end and to leave nothing unread. One whose
        // peer is gone reads once even if it is paused, because it stays only for input that it has.
        let must_read = || {
            self.is_running()
                && (self.is_closing()
                    || (self.has_failed() || self.peer_has_left) && self.input.is_empty())
        };
        self.input.is_flowing() && !self.input.is_offering() && (is_taken || must_read())
    }

    /// Whether the user has paused the connection, or its relay partner cannot take bytes now.
    #[inline]
    pub(super) fn is_paused(&self) -> bool {
        self.input.is_paused() || self.partner() == Some(super::Partner::Busy)
    }

    #[inline]
    pub(super) fn pauses_when_full(&self) -> bool {
        self.limits().pause_when_full.unwrap_or(self.origin != Origin::Outgoing)
            && self.relay.is_none()
    }

    #[inline]
    pub(super) fn is_paused_by_output(&self) -> bool {
        self.output.is_full()
            && self.pauses_when_full()
            && !matches!(self.state, State::Open { overdraft: Some(1..) })
    }
}
