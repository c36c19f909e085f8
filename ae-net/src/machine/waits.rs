//! Which waits apply in which state. Nothing here changes the machine.

use std::time::Duration;

use super::clock::{Backoff, Waits};
use super::output::Sink;
use super::relay::Partner;
use super::{Machine, Origin, Stage};

const fn backoff(first_ms: u64, longest_ms: u64) -> Backoff {
    Backoff { first: Duration::from_millis(first_ms), longest: Duration::from_millis(longest_ms) }
}

/// For a connect that met a full backlog.
const CONNECT_RETRY: Backoff = backoff(1, 50);
/// For a send that the kernel had no memory for.
const SEND_RETRY: Backoff = backoff(25, 25);
/// For the last acknowledgement, when that is all that a close is waiting for.
const LAST_ACK: Backoff = backoff(1, 100);
/// For the send queue of a connection that lingers.
const LINGERING: Backoff = backoff(10, 100);
/// For an error on a socket that is not being watched.
const DEAD_PEER: Backoff = backoff(100, 1000);
/// The bounds on how often the send queue is looked at while a timeout runs.
const PROGRESS: Backoff = backoff(10, 1000);
/// How long an adopted connection's output stalls before it reads on.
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
        // Nothing is read during a turn that is nested in `on_data`, which is not the peer's fault.
        if self.input.is_offering() {
            return Waits::default();
        }
        let read = match self.has_failed() {
            // What the kernel has comes with the next poll, and nothing else is worth waiting for.
            true => self.wants_input().then_some(Duration::ZERO),
            false => limits.read_timeout.filter(|_| self.input.is_flowing() && !self.is_paused()),
        };
        let may_be_a_client = self.origin == Origin::Adopted && limits.pause_when_full.is_none();
        let stalls = may_be_a_client && self.is_held_by_output() && self.credit.is_none();
        Waits { idle: limits.idle_timeout, read, stall: stalls.then_some(STALL), check: None }
    }

    #[inline]
    fn check(&self, timeouts: &Waits) -> Option<Backoff> {
        if self.output.sink() == Sink::Starved {
            return Some(SEND_RETRY);
        }
        let read = timeouts.read.filter(|_| self.is_held_by_output());
        let shortest = [timeouts.idle, read, timeouts.stall].into_iter().flatten().min();
        match shortest.filter(|_| !self.output.send_queue_is_empty() || self.waits_for_partner()) {
            Some(_) if self.is_closing() && self.output.is_complete() => {
                Some(if self.peer_is_done() { LAST_ACK } else { LINGERING })
            }
            // Progress is dated to the look that sees it, so a timeout is late by up to an eighth.
            Some(timeout) => {
                let interval = (timeout / 8).clamp(PROGRESS.first, PROGRESS.longest);
                Some(Backoff { first: interval, longest: interval })
            }
            None => self.is_unwatched().then_some(DEAD_PEER),
        }
    }

    /// Whether an error on the socket would wake nobody.
    #[inline]
    fn is_unwatched(&self) -> bool {
        let deaf = !self.input.is_flowing() || self.is_paused() && !self.is_closing();
        deaf && !self.has_failed() && self.output.sink() == Sink::Ready
    }
}
