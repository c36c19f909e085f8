//! Which timeouts and periodic checks apply in which state. Nothing here changes the machine.

use std::time::Duration;

use super::clock::{Backoff, Waits};
use super::output::SendState;
use super::relay::Partner;
use super::{Machine, Origin, Stage};

const fn backoff(first_ms: u64, longest_ms: u64) -> Backoff {
    Backoff { first: Duration::from_millis(first_ms), longest: Duration::from_millis(longest_ms) }
}

/// How often a connect that met a full backlog is retried.
const CONNECT_RETRY: Backoff = backoff(1, 50);
/// How often a send that the kernel had no memory for is retried.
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

impl Machine {
    #[inline]
    pub(super) fn waits(&self) -> Waits {
        let connecting = Waits { idle: Some(self.limits().connect_timeout), ..Waits::default() };
        match self.stage {
            Stage::Connecting => connecting,
            Stage::Backlogged => Waits { check: Some(CONNECT_RETRY), ..connecting },
            Stage::Handshaking => {
                Waits { idle: Some(self.limits().handshake_timeout), ..connecting }
            }
            Stage::Open => {
                let timeouts = self.timeouts();
                Waits { check: self.check(&timeouts), ..timeouts }
            }
            _ => Waits::default(),
        }
    }

    #[inline]
    fn timeouts(&self) -> Waits {
        let limits = self.limits();
        if self.is_closing() {
            let wait = if self.is_delivered() { limits.linger } else { limits.close_timeout };
            return Waits { idle: Some(wait), ..Waits::default() };
        }
        if self.partner == Some(Partner::Failed) && !self.queue().is_empty() {
            return Waits { idle: Some(limits.close_timeout), ..Waits::default() };
        }
        // No timeout runs in a turn that is nested in `on_data`: nothing is read then, and the peer
        // is not to blame.
        if self.input.is_offering() {
            return Waits::default();
        }
        let read = match self.has_failed() {
            // Input that the kernel already has comes with the next poll, and no more will arrive.
            true => self.wants_input().then_some(Duration::ZERO),
            false => limits.read_timeout.filter(|_| self.input.is_flowing() && !self.is_paused()),
        };
        let may_be_a_client = self.origin == Origin::Adopted && limits.pause_when_full.is_none();
        let stalls = may_be_a_client && self.is_paused_by_output() && self.credit.is_none();
        Waits { idle: limits.idle_timeout, read, stall: stalls.then_some(STALL), check: None }
    }

    #[inline]
    fn check(&self, timeouts: &Waits) -> Option<Backoff> {
        if self.output.send_state() == SendState::OutOfMemory {
            return Some(SEND_RETRY);
        }
        let read = timeouts.read.filter(|_| self.is_paused_by_output());
        let shortest = [timeouts.idle, read, timeouts.stall].into_iter().flatten().min();
        match shortest.filter(|_| !self.output.send_queue_is_empty() || self.waits_for_partner()) {
            Some(_) if self.is_closing() && self.output.is_complete() => {
                Some(if self.peer_is_done() { LAST_ACK } else { LINGERING })
            }
            // Progress is dated to the probe that sees it, so a timeout is late by up to an eighth.
            Some(timeout) => {
                let interval = (timeout / 8).clamp(PROGRESS.first, PROGRESS.longest);
                Some(Backoff { first: interval, longest: interval })
            }
            None => self.is_unwatched().then_some(DEAD_PEER),
        }
    }

    /// Whether the loop is not watching the socket, so that an error on it would go unnoticed.
    #[inline]
    fn is_unwatched(&self) -> bool {
        let not_reading = !self.input.is_flowing() || self.is_paused() && !self.is_closing();
        not_reading && !self.has_failed() && self.output.send_state() == SendState::Ready
    }
}
