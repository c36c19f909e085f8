//! The events that come from the results of the transport's calls, and from the passing of time.

use std::io;

use ae_core::Time;

use super::clock::{Clock, Expiry};
use super::output::SendState;
use super::relay::Partner;
use super::{FilterState, Machine, Probe, Sent, Stage, saturate};
use crate::Reason;
use crate::error::{is_out_of_memory, is_retryable};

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

    /// Records that the socket had already failed when its connect was seen to succeed. The socket
    /// may still have input to read.
    pub(crate) fn failed_after_connect(&mut self, error: io::Error) {
        self.fail(error);
    }

    /// Takes the result of a step of the filter's handshake.
    pub(crate) fn handshake_stepped(&mut self, result: io::Result<()>) {
        debug_assert!(self.is_handshaking());
        match result {
            Ok(()) => self.stage = Stage::Connected,
            Err(error) if is_retryable(&error) => {}
            Err(error) => self.fail(error),
        }
    }

    /// Records what the filter holds. The driver calls this after every call through a filter.
    pub(crate) fn set_filter_state(&mut self, filter: FilterState) {
        self.input.set_filter_has_more(filter.holds_input);
        self.output.set_filter_holds_output(
            filter.holds_output && !self.has_failed() && !self.has_finished(),
        );
        if filter.bytes_arrived && self.stage == Stage::Open && !self.is_closing() {
            self.note_input_arrived();
        }
    }

    /// Records that [`Step::EndFilter`] has been taken.
    pub(crate) fn filter_ended(&mut self) {
        self.output.clear_filter_end();
    }

    pub(crate) fn connect_failed(&mut self, error: io::Error) {
        self.finish_uncleanly(Reason::ConnectFailed(error), true);
    }

    /// Ends the connection because the loop refuses to watch its socket, so no event would come.
    pub(crate) fn cannot_watch(&mut self, error: io::Error) {
        self.finish_uncleanly(Reason::Error(error), false);
    }

    pub(crate) fn writable(&mut self) {
        if self.output.send_state() == SendState::Blocked {
            self.output.set_send_state(SendState::Ready);
        }
    }

    /// Returns the space for the next read. [`received`](Self::received) has to follow.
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

    /// Takes the result of a read or of a splice into a pipe, without adding to the kept input.
    /// Returns how many bytes are to be used, which is zero for a closing connection.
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
                self.output.invalidate_send_queue();
                self.clock = Clock::new();
            }
            Err(error) if !is_retryable(&error) => {
                self.input.exhaust();
                self.fail(error);
            }
            _ => {}
        }
    }

    /// Takes the result of [`Step::Send`].
    #[inline]
    pub(crate) fn sent(&mut self, sent: Sent) {
        let (count, all) = match sent {
            Sent::Took { count: count @ 1.., all } => (count, all),
            Sent::CopiedFromPipe(buffer) => return self.output.replace_first(buffer),
            // Reset at once, without waiting for paused input to be offered: the peer is healthy,
            // and would go on waiting for the rest of the output.
            Sent::Unreadable(error) => return self.finish_uncleanly(Reason::Error(error), true),
            Sent::Failed(error) if is_out_of_memory(&error) => {
                return self.output.set_send_state(SendState::OutOfMemory);
            }
            Sent::Failed(error) if !is_retryable(&error) => return self.fail(error),
            _ => return self.output.set_send_state(SendState::Blocked),
        };
        self.note_progress();
        self.clock.restart_checks();
        if let Some(credit) = self.credit {
            self.credit = Some(credit.saturating_add(saturate(count)).min(self.full_credit()));
        }
        if self.output.sent(count, &self.policy.limits, &self.policy.pool) {
            self.input.offer_again();
            if !self.policy.has_on_drained {
                self.output.clear_drained();
            }
        }
        if !all {
            self.output.set_send_state(SendState::Blocked);
        }
    }

    /// Takes the result of [`Step::Flush`].
    pub(crate) fn flushed(&mut self, result: io::Result<()>) {
        match result {
            _ if self.has_failed() => self.credit = Some(saturate(self.limits().high_mark)),
            Ok(()) => self.output.flushed(),
            Err(error) if is_retryable(&error) => self.output.set_send_state(SendState::Blocked),
            Err(error)
                if is_out_of_memory(&error)
                    && self.output.filter_holds_output()
                    && !self.is_handshaking() =>
            {
                self.output.set_send_state(SendState::OutOfMemory);
            }
            Err(error) => self.fail(error),
        }
    }

    /// Takes the result of [`Step::Probe`].
    pub(crate) fn probed(&mut self, result: io::Result<Probe>) {
        self.clock.note_check();
        if self.stage != Stage::Open || self.has_failed() {
            return;
        }
        let probe = match result {
            Ok(probe) => probe,
            Err(error) => return self.fail(error),
        };
        if self.output.record_send_queue(probe.send_queue) {
            self.note_progress();
        }
        if self.output.send_state() == SendState::OutOfMemory {
            self.output.set_send_state(SendState::Ready);
        }
        if probe.hung_up && self.input.has_ended() {
            self.begin_closing(Reason::PeerClosed);
            self.output.end();
        }
        self.advance_close();
    }

    /// Records that [`Step::End`] has been taken.
    pub(crate) fn end_sent(&mut self) {
        self.output.end_was_sent();
        self.clock.restart_checks();
    }

    /// Records that the transport is closed, and that `undelivered` of the bytes that it took had
    /// not reached the peer.
    pub(crate) fn closed(&mut self, undelivered: usize) {
        debug_assert!(matches!(self.stage, Stage::Finished(_)));
        self.stage = Stage::Closed;
        self.output.count_as_dropped(undelivered as u64);
    }

    /// Handles whichever wait has expired. Returns the reason if `on_timeout` has to be called.
    pub(crate) fn time_passed(&mut self, now: Time) -> Option<Reason> {
        let waits = self.waits();
        // Try a send when a timeout is extended, because a slow reader makes room long before the
        // socket is reported writable.
        let send_again = || self.output.set_send_state(SendState::Ready);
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
                self.force_close();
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
        self.finish_uncleanly(reason, false);
        None
    }
}
