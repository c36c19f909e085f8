//! The events that are results of the transport's, and the passing of time.

use std::io;

use ae_core::Time;

use super::clock::{Clock, Expiry};
use super::output::Sink;
use super::relay::Partner;
use super::{FilterState, Machine, Probe, Sent, Stage, saturate};
use crate::Reason;
use crate::error::{is_shortage, try_later};

impl Machine {
    pub(crate) fn backlogged(&mut self) {
        self.stage = Stage::Backlogged;
        self.clock.note_check();
    }

    pub(crate) fn connecting(&mut self) {
        self.stage = Stage::Connecting;
    }

    pub(crate) fn connected(&mut self) {
        (self.stage, self.clock) = (Stage::once_connected(&self.policy), Clock::new());
    }

    /// The socket had failed by the time that its connect was seen to succeed. Its input may still
    /// be there to read.
    pub(crate) fn failed_on_arrival(&mut self, error: io::Error) {
        self.fail(error);
    }

    /// The result of a step of the filter's handshake.
    pub(crate) fn handshake_went(&mut self, result: io::Result<()>) {
        debug_assert!(self.is_handshaking());
        match result {
            Ok(()) => self.stage = Stage::Connected,
            Err(error) if try_later(&error) => {}
            Err(error) => self.fail(error),
        }
    }

    /// This follows every call on a transport that has a filter.
    pub(crate) fn filter_is(&mut self, filter: FilterState) {
        self.input.set_filter_has_more(filter.holds_input);
        self.output
            .set_filter_holds(filter.holds_output && !self.has_failed() && !self.has_finished());
        if filter.bytes_arrived && self.stage == Stage::Open && !self.is_closing() {
            self.input_is_waiting();
        }
    }

    /// [`Step::EndFilter`] has been taken.
    pub(crate) fn filter_ended(&mut self) {
        self.output.leave_filter_end();
    }

    pub(crate) fn connect_failed(&mut self, error: io::Error) {
        self.give_up(Reason::ConnectFailed(error), true);
    }

    /// The loop refuses to watch the transport, so nothing more can be waited for.
    pub(crate) fn cannot_watch(&mut self, error: io::Error) {
        self.give_up(Reason::Error(error), false);
    }

    pub(crate) fn writable(&mut self) {
        if self.output.sink() == Sink::Blocked {
            self.output.set_sink(Sink::Ready);
        }
    }

    /// Where the next read goes. [`received`](Self::received) has to follow.
    #[inline]
    pub(crate) fn read_space(&mut self) -> &mut [u8] {
        debug_assert!(self.wants_input());
        self.input.spare(self.policy.limits.max_input, &self.policy.pool)
    }

    /// Takes the result of a read, and returns how many bytes it has added to the input.
    #[inline]
    pub(crate) fn received(&mut self, result: io::Result<usize>) -> usize {
        let len = self.note_read(result);
        self.input.grow(len, &self.policy.pool);
        len
    }

    /// The same for bytes that went into a pipe.
    #[inline]
    pub(crate) fn note_read(&mut self, result: io::Result<usize>) -> usize {
        match result {
            Ok(len @ 1..) if !self.is_closing() => {
                self.clock.restart_idle();
                self.clock.restart_read();
                len
            }
            other => {
                self.note_empty_read(other);
                0
            }
        }
    }

    #[inline(never)]
    fn note_empty_read(&mut self, result: io::Result<usize>) {
        match result {
            Ok(0) => {
                self.input.exhaust();
                self.input.offer_again();
                self.output.doubt_send_queue();
                self.clock = Clock::new();
            }
            Err(error) if !try_later(&error) => {
                self.input.exhaust();
                self.fail(error);
            }
            _ => {}
        }
    }

    /// The result of [`Step::Send`].
    #[inline]
    pub(crate) fn sent(&mut self, sent: Sent) {
        let (count, all) = match sent {
            Sent::Took { count: count @ 1.., all } => (count, all),
            Sent::Unpiped(buffer) => return self.output.replace_first(buffer),
            // The peer is well and waits for the rest, so this cannot wait for paused input.
            Sent::Unreadable(error) => return self.give_up(Reason::Error(error), true),
            Sent::Failed(error) if is_shortage(&error) => {
                return self.output.set_sink(Sink::Starved);
            }
            Sent::Failed(error) if !try_later(&error) => return self.fail(error),
            _ => return self.output.set_sink(Sink::Blocked),
        };
        self.note_progress();
        self.clock.restart_checks();
        if let Some(credit) = self.credit {
            self.credit = Some(credit.saturating_add(saturate(count)).min(self.full_credit()));
        }
        if self.output.sent(count, &self.policy.limits, &self.policy.pool) {
            self.input.offer_again();
            if !self.policy.has_on_drained {
                self.output.drained_was_told();
            }
        }
        if !all {
            self.output.set_sink(Sink::Blocked);
        }
    }

    /// The result of [`Step::Flush`].
    pub(crate) fn flushed(&mut self, result: io::Result<()>) {
        match result {
            _ if self.has_failed() => self.credit = Some(saturate(self.limits().high_mark)),
            Ok(()) => self.output.flushed(),
            Err(error) if try_later(&error) => self.output.set_sink(Sink::Blocked),
            Err(error)
                if is_shortage(&error) && self.output.filter_holds() && !self.is_handshaking() =>
            {
                self.output.set_sink(Sink::Starved);
            }
            Err(error) => self.fail(error),
        }
    }

    /// The result of [`Step::Probe`].
    pub(crate) fn probed(&mut self, result: io::Result<Probe>) {
        self.clock.note_check();
        if self.stage != Stage::Open || self.has_failed() {
            return;
        }
        let probe = match result {
            Ok(probe) => probe,
            Err(error) => return self.fail(error),
        };
        if self.output.observe(probe.send_queue) {
            self.note_progress();
        }
        if self.output.sink() == Sink::Starved {
            self.output.set_sink(Sink::Ready);
        }
        if probe.hung_up && self.input.has_ended() {
            self.begin_closing(Reason::PeerClosed);
            self.output.end();
        }
        self.move_towards_the_end();
    }

    /// [`Step::End`] has been taken.
    pub(crate) fn end_sent(&mut self) {
        self.output.end_was_sent();
        self.clock.restart_checks();
    }

    /// The transport is closed, and `undelivered` of the bytes that it took had not reached the peer.
    pub(crate) fn closed(&mut self, undelivered: usize) {
        debug_assert!(matches!(self.stage, Stage::Finished(_)));
        self.stage = Stage::Closed;
        self.output.count_as_dropped(undelivered as u64);
    }

    /// Returns a timeout that `on_timeout` has to hear of.
    pub(crate) fn time_passed(&mut self, now: Time) -> Option<Reason> {
        let waits = self.waits();
        // A slow reader makes room long before the socket counts as writable.
        let send_again = || self.output.set_sink(Sink::Ready);
        let reason = match self.clock.expire(&waits, now, send_again)? {
            Expiry::Stall => {
                self.credit = Some(self.full_credit());
                return None;
            }
            _ if self.is_handshaking() => {
                self.fail(io::Error::new(
                    io::ErrorKind::TimedOut,
                    "it took longer than `handshake_timeout`",
                ));
                return None;
            }
            _ if self.stage != Stage::Open => {
                self.connect_failed(io::ErrorKind::TimedOut.into());
                return None;
            }
            _ if self.is_closing()
                || self.partner == Some(Partner::Failed) && !self.has_failed() =>
            {
                self.cut_off();
                return None;
            }
            Expiry::Read if self.has_failed() => {
                self.input.exhaust();
                return None;
            }
            Expiry::Read => Reason::ReadTimeout,
            Expiry::Idle => Reason::IdleTimeout,
        };
        if self.policy.has_on_timeout {
            return Some(reason);
        }
        self.give_up(reason, false);
        None
    }
}
