//! The state machine of one connection. It does no I/O, and knows nothing of the loop.
//!
//! Each `&mut` method is an event: a call by the user (`calls.rs`), a result from the transport
//! (`results.rs`), or the start or end of a callback (`notices.rs`). This file has the state and
//! the transitions that end a connection. After any event the driver asks for the [`Effects`] and
//! applies them to the loop. `docs/connection-rules.md` has the diagram and the numbered rules, and
//! `tests` checks those rules over random orders of all the events.

mod calls;
mod clock;
mod effects;
mod input;
mod notices;
mod output;
mod queries;
mod relay;
mod results;
#[cfg(test)]
mod tests;
mod waits;

use std::io;
use std::rc::Rc;

use ae_core::Time;

use self::clock::Clock;
pub(crate) use self::effects::{
    Close, Effects, FilterState, Notice, Origin, Policy, Probe, Sent, Step, Wake,
};
use self::input::Input;
use self::output::{Output, SendState};
use self::relay::{Partner, partner_failed};
use crate::Reason;
use crate::limits::Limits;

/// The stages of a connection's life. A connection goes through them in order, and may skip some.
/// Only `Backlogged` and `Connecting` can follow each other either way.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// The Unix server's backlog was full, so the connect has to be retried.
    Backlogged,
    Connecting,
    /// The filter is exchanging its first messages with the peer.
    Handshaking,
    /// `on_open` is due.
    Connected,
    Open,
    /// The driver has to close the transport.
    Finished(Close),
    /// `on_close` is due.
    Closed,
    /// `on_close` has been called, or is running.
    Reported,
}

impl Stage {
    fn once_connected(policy: &Policy) -> Stage {
        if policy.has_filter { Stage::Handshaking } else { Stage::Connected }
    }
}

/// How far this connection has got in a shutdown of the whole loop.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shutdown {
    NotRequested,
    /// `on_shutdown` is due.
    Due,
    /// `on_shutdown` has been called, or the connection is a relay that goes on without it.
    Notified,
}

pub(crate) struct Machine {
    policy: Rc<Policy>,
    origin: Origin,
    /// Bytes sent on a Unix socket are in the peer's own buffer, and need no acknowledgement.
    is_unix: bool,
    stage: Stage,
    /// The reason that `on_close` will be given. Before the connection has finished, a clean reason
    /// means that the connection is closing, and an error means that it has failed and is offering
    /// its last input.
    reason: Option<Box<Reason>>,
    shutdown: Shutdown,
    /// How many calls of `on_drained` and `on_end` are running. They may still write, so the reply
    /// is not over until they return.
    reply_callbacks: u8,
    /// A budget of bytes that `on_data` may write. For an adopted connection whose output has
    /// stalled, it is how much may be added to the full output before reading pauses again, and
    /// bytes that are sent replenish it. For a failed connection, it is how much may be written
    /// before the other connections get their turn. Otherwise it is `None`.
    credit: Option<i32>,
    /// The state of the other side, if this connection is one side of a relay.
    partner: Option<Partner>,
    /// Whether the output has made progress since the relay partner last called `take_progress`.
    progressed: bool,
    input: Input,
    output: Output,
    clock: Clock,
}

impl Machine {
    pub(crate) fn new(policy: Rc<Policy>, origin: Origin, is_unix: bool) -> Machine {
        let (stage, output) = (Stage::once_connected(&policy), Output::new(policy.has_filter));
        Machine {
            policy,
            origin,
            is_unix,
            stage: if origin == Origin::Outgoing { Stage::Connecting } else { stage },
            reason: None,
            shutdown: Shutdown::NotRequested,
            reply_callbacks: 0,
            credit: None,
            partner: None,
            progressed: false,
            input: Input::default(),
            output,
            clock: Clock::new(),
        }
    }

    /// Returns what the driver has to arrange. `now` is called only if a timeout has to be started.
    #[inline]
    pub(crate) fn effects(&mut self, now: impl FnOnce() -> Time) -> Effects {
        if self.reason.is_some() || self.input.has_ended() {
            self.advance_close();
        }
        let sends = matches!(self.stage, Stage::Open | Stage::Handshaking);
        let blocked = sends && self.output.send_state() == SendState::Blocked;
        Effects {
            watch_readable: self.wants_input() || self.is_handshaking(),
            watch_writable: blocked || self.is_connecting(),
            flush: self.next_step().is_some() || self.has_input_to_relay(),
            notify: Notice::ALL.into_iter().any(|notice| self.is_due(notice)),
            wake: self.wake(now),
            close: if let Stage::Finished(close) = self.stage { Some(close) } else { None },
        }
    }

    /// Returns when the connection's timer has to fire. While the machine is
    /// [steady](Self::is_steady), traffic changes no other effect but the flush.
    pub(crate) fn wake(&mut self, now: impl FnOnce() -> Time) -> Option<Wake> {
        let waits = self.waits();
        let at = self.clock.schedule(&waits, now);
        let is_timeout = waits.idle.or(waits.read).or(waits.stall).is_some();
        let background = !is_timeout && self.output.send_state() != SendState::OutOfMemory;
        (at < Time::MAX).then_some(Wake { at, background })
    }

    /// Makes the transitions towards a close that depend on several conditions, which can become
    /// true in any order.
    fn advance_close(&mut self) {
        if self.has_finished() {
            return;
        }
        if self.has_failed() {
            let kept_for_later = self.input.is_paused() && !self.input.is_empty();
            if self.input.is_fully_offered() && !kept_for_later {
                self.finish_as(Close::Reset);
            }
            return;
        }
        if self.is_closing() && !self.is_reply_in_progress() {
            self.output.end();
        }
        if self.peer_is_done() && self.output.is_complete() {
            self.begin_closing(Reason::PeerClosed);
            // Wait for a probe even on a Unix socket: a peer that closed without reading everything
            // has left an error, which only the probe finds.
            if self.is_delivered() && !self.output.send_queue_is_unknown() {
                self.finish_as(Close::Clean);
            }
        }
    }

    fn begin_closing(&mut self, reason: Reason) {
        if self.has_failed() {
            self.finish_as(Close::Reset);
        } else if self.reason.is_none() {
            self.reason = Some(reason.into());
            self.input.discard(&self.policy.pool);
            if self.stage == Stage::Open {
                self.clock = Clock::new();
            }
        }
    }

    /// Ends the connection now, for a reason that is not clean. The close is a reset if `reset` is
    /// set or the output would be truncated.
    #[cold]
    fn finish_uncleanly(&mut self, reason: Reason, reset: bool) {
        if !self.has_finished() {
            self.reason = Some(reason.into());
            self.finish_as(if reset || self.would_truncate() {
                Close::Reset
            } else {
                Close::Unconfirmed
            });
        }
    }

    fn finish_as(&mut self, close: Close) {
        debug_assert_eq!(self.is_closing(), close == Close::Clean);
        if close == Close::Clean && self.partner == Some(Partner::ClosedUncleanly) {
            return self.finish_uncleanly(partner_failed(), true);
        }
        if !self.has_finished() {
            self.stage = Stage::Finished(close);
            self.input.discard(&self.policy.pool);
            self.output.discard(&self.policy.pool);
        }
    }

    /// Records an I/O error, after which nothing more can be sent. An open connection goes on
    /// reading until the kernel has no input left (rule 1).
    #[cold]
    fn fail(&mut self, error: io::Error) {
        match self.reason.as_deref() {
            _ if self.has_finished() => return,
            _ if self.is_handshaking() => {
                return self.finish_uncleanly(Reason::HandshakeFailed(error), false);
            }
            Some(Reason::Error(first)) if first.kind() != io::ErrorKind::BrokenPipe => return,
            Some(reason) if reason.is_clean() => {
                return self.finish_uncleanly(Reason::Error(error), true);
            }
            _ => self.reason = Some(Reason::Error(error).into()),
        }
        self.output.discard(&self.policy.pool);
        (self.clock, self.credit) = (Clock::new(), Some(saturate(self.limits().high_mark)));
    }

    fn note_progress(&mut self) {
        self.progressed = true;
        self.clock.restart_idle();
        // A connection that is paused by its full output reads nothing, so the only sign that its
        // peer is alive is that the peer takes output.
        if self.is_paused_by_output() {
            self.clock.restart_read();
        }
    }

    /// The largest value of `credit` for a stalled connection. It is at most half of the room above
    /// the high mark, so that reading on does not run into `max_output`.
    fn full_credit(&self) -> i32 {
        let Limits { high_mark, max_output, .. } = *self.limits();
        saturate(high_mark.min((max_output - high_mark) / 2).max(1))
    }
}

fn saturate(count: impl TryInto<i32>) -> i32 {
    count.try_into().unwrap_or(i32::MAX)
}
