//! Which timeouts and periodic checks apply in which state, and what happens when one passes.

use std::io;
use std::time::Duration;

use ae_core::Time;

use super::clock::{Backoff, Expiry, Waits};
use super::output::SendState;
use super::{Call, Machine, Origin, Partner, State, Wake};
use crate::Reason;

const fn backoff(first_ms: u64, longest_ms: u64) -> Backoff {
    Backoff { first: Duration::from_millis(first_ms), longest: Duration::from_millis(longest_ms) }
}

/// How often a send is retried that the kernel had no memory for, or whose file was not ready.
const SEND_RETRY: Backoff = backoff(25, 25);
/// How often the send queue is probed when a close waits only for the last acknowledgement.
const LAST_ACK: Backoff = backoff(1, 100);
/// How often the send queue is probed when the output is complete and the peer has not closed.
const LINGERING: Backoff = backoff(10, 100);
/// How often a socket that is not being watched is probed for an error.
const DEAD_PEER: Backoff = backoff(100, 1000);
/// The bounds on how often the send queue is probed while a timeout runs.
const PROGRESS: Backoff = backoff(10, 1000);
/// How long an adopted connection's output has to stall before the connection resumes reading.
const STALL: Duration = Duration::from_millis(250);
/// How long a shutdown waits for the user to resume a connection that has input.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

impl Machine {
    /// Whether a [steady](Self::is_steady) connection can need its timer. While `on_data` runs it does
    /// not, because the timeouts restart when that returns.
    #[inline]
    pub(crate) fn has_timeouts(&self) -> bool {
        let limits = self.limits();
        limits.idle_timeout.or(limits.read_timeout).or(limits.keepalive).is_some()
            && !self.input.is_offering()
    }

    /// Starts the waits that apply, and returns when the connection's timer has to fire.
    pub(crate) fn poll_wake(&mut self, now: impl FnOnce() -> Time) -> Option<Wake> {
        let waits = self.waits();
        let at = self.clock.schedule(&waits, self.is_in_on_data() || self.awaits_handshake(), now);
        let is_timeout = waits.idle.or(waits.read).or(waits.stall).is_some();
        let background = !is_timeout && self.output.send_state() != SendState::Deferred;
        (at < Time::MAX).then_some(Wake { at, background })
    }

    /// Whether a probe has to come before [`handle_timeout`](Self::handle_timeout), so that no timeout
    /// is judged on an old one.
    pub(crate) fn needs_probe(&self, now: Time) -> bool {
        let waits = self.waits();
        waits.check.is_some() && self.clock.nearest(&waits) <= now
    }

    /// Handles whichever wait has expired. Returns the reason if `on_timeout` has to be called.
    pub(crate) fn handle_timeout(&mut self, now: Time) -> Option<Reason> {
        let expiry = self.clock.expire(&self.waits(), now)?;
        let partner_has_failed = self.partner() == Some(Partner::Failed);
        match (expiry, &self.state) {
            (Expiry::Stall, _) => {
                self.state = State::Open { overdraft: Some(self.full_overdraft()) }
            }
            (Expiry::Read, State::Failed { .. }) if self.wants_input() => self.input.exhaust(),
            (Expiry::Read, _) if self.wait_before_stop().is_some() => self.begin_stop(),
            (_, State::Connecting { .. }) => self.fail(io::ErrorKind::TimedOut.into()),
            (_, State::Handshaking { .. }) => {
                self.fail(io::Error::new(
                    io::ErrorKind::TimedOut,
                    "it took longer than `handshake_timeout`",
                ));
            }
            (_, State::Closing(_) | State::Lingering(_)) => self.handle_call(Call::CutOff),
            (_, State::Open { .. }) if partner_has_failed && !self.queue().is_empty() => {
                self.handle_call(Call::CutOff)
            }
            _ => {
                let reason =
                    if expiry == Expiry::Read { Reason::ReadTimeout } else { Reason::IdleTimeout };
                if self.policy.has_on_timeout {
                    return Some(reason);
                }
                self.give_up(reason);
            }
        }
        None
    }

    /// No timeout runs in a turn that is nested in `on_data`: nothing is read then, and the peer is not
    /// to blame. A close that began there does time out.
    fn is_in_on_data(&self) -> bool {
        self.input.is_offering() && !self.is_closing()
    }

    /// How long a shutdown waits for a handshake to end or a pause to be over, if it waits for either.
    fn wait_before_stop(&self) -> Option<Duration> {
        match self.state {
            _ if !self.is_catching_up() => None,
            State::Handshaking { .. } => (!self.has_work()).then_some(self.limits().linger),
            _ => self.input.is_paused().then_some(LONGEST_PAUSE),
        }
    }

    fn waits(&self) -> Waits {
        let (limits, only) = (self.limits(), |idle| Waits { idle: Some(idle), ..Waits::default() });
        let timeouts = match self.state {
            State::Connecting { .. } => return only(limits.connect_timeout),
            _ if self.awaits_handshake() => Waits::default(),
            State::Handshaking { .. } => {
                Waits { read: self.wait_before_stop(), ..only(limits.handshake_timeout) }
            }
            _ if !self.is_running() => return Waits::default(),
            State::Closing(_) => only(limits.close_timeout),
            State::Lingering(_) => only(limits.linger),
            _ if self.is_in_on_data() => Waits::default(),
            _ if self.partner() == Some(Partner::Failed) && !self.queue().is_empty() => {
                only(limits.close_timeout)
            }
            _ => {
                let read = match self.has_failed() {
                    // Input that the kernel already has comes with the next poll, and no more will.
                    true => {
                        (self.wants_input() && !self.input.is_waiting()).then_some(Duration::ZERO)
                    }
                    false => {
                        limits.read_timeout.filter(|_| self.input.is_flowing() && !self.is_paused())
                    }
                };
                let may_be_a_client =
                    self.origin == Origin::Adopted && limits.pause_when_full.is_none();
                let stalls = may_be_a_client
                    && self.is_paused_by_output()
                    && matches!(self.state, State::Open { overdraft: None });
                // A read timeout that `on_timeout` survives restarts the stall too, so that comes first.
                let (read, stall) = (
                    read.or(self.wait_before_stop()),
                    stalls.then(|| read.map_or(STALL, |read| read.min(STALL))),
                );
                Waits { idle: limits.idle_timeout, read, stall, check: None }
            }
        };
        Waits { check: self.check(&timeouts), ..timeouts }
    }

    /// Returns how often to probe what the loop cannot watch.
    fn check(&self, timeouts: &Waits) -> Option<Backoff> {
        let send_state = self.output.send_state();
        if send_state == SendState::Deferred || self.is_handshaking() {
            return (send_state == SendState::Deferred).then_some(SEND_RETRY);
        }
        let is_sending = !self.output.send_queue_is_empty() || send_state == SendState::Blocked;
        let partner_is_sending =
            self.relay.as_ref().is_some_and(|relay| relay.partner_is_sending());
        let read = timeouts.read.filter(|_| self.is_paused_by_output());
        let shortest = [timeouts.idle, read, timeouts.stall].into_iter().flatten().min();
        let every = |interval| Some(Backoff { first: interval, longest: interval });
        let timeout = shortest.filter(|_| is_sending || partner_is_sending);
        // The kernel sends no keep-alive probe while bytes or the end wait to be acknowledged.
        let is_unacknowledged = (is_sending || !self.output.is_flowing()) && !self.is_unix;
        let keepalive = self.limits().keepalive.filter(|_| is_unacknowledged && !self.has_failed());
        // An error on a socket that is not being watched would go unnoticed.
        let is_unread = !self.input.is_flowing() || self.is_paused() && !self.is_closing();
        let is_unwatched = is_unread && !self.has_failed() && send_state == SendState::Ready;
        match (timeout, keepalive) {
            (Some(_), _) if self.is_closing() && self.output.is_complete() => {
                Some(if self.peer_is_done() { LAST_ACK } else { LINGERING })
            }
            // Progress is dated to the probe that sees it, so a timeout is late by up to an eighth.
            (Some(timeout), _) => every((timeout / 8).clamp(PROGRESS.first, PROGRESS.longest)),
            _ if is_unwatched => Some(DEAD_PEER),
            (None, keepalive) => keepalive.and_then(|idle| every(idle / 8)),
        }
    }
}
