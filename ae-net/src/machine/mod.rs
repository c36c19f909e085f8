//! The state machine of one connection. It does no I/O, and knows nothing of the loop.
//!
//! Each `&mut` method is an event: one of the user's `calls`, one of the transport's `results`, or
//! the delivery of one of the `notices`. This file has the state, and the ways in which it ends.
//! After any event the driver asks for the [`Effects`], and makes the world match.
//! `docs/connection-rules.md` has the diagram and the numbered rules, and `tests` checks those rules over
//! random orders of all the events.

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
use self::output::{Output, Sink};
use self::relay::{Partner, partner_failed};
use crate::Reason;
use crate::limits::Limits;

/// A connection goes through these in order, and may skip some.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// The server's backlog was full, so the connect has to be made again.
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
    Reported,
}

impl Stage {
    fn once_connected(policy: &Policy) -> Stage {
        if policy.has_filter { Stage::Handshaking } else { Stage::Connected }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shutdown {
    No,
    /// `on_shutdown` is due.
    Untold,
    Told,
}

pub(crate) struct Machine {
    policy: Rc<Policy>,
    origin: Origin,
    /// What a Unix socket has sent is in the peer's own buffer, and needs no acknowledgement.
    is_unix: bool,
    stage: Stage,
    /// What `on_close` will hear. Before the connection has finished, a clean reason means that it
    /// is closing, and an error that it has failed and is offering its last input.
    reason: Option<Box<Reason>>,
    shutdown: Shutdown,
    /// How many calls of `on_drained` and `on_end` are running. A reply is not over while one is.
    writers: u8,
    /// Set once an adopted connection has stalled: how much `on_data` may still add to full output
    /// before the input waits again. Output that the peer takes earns it back. For a failed
    /// connection it is how much `on_data` may write before the other connections get their turn.
    credit: Option<i32>,
    /// The other side, if this is a relay.
    partner: Option<Partner>,
    /// For the other side of a relay: the output has got on since that side last asked.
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
            shutdown: Shutdown::No,
            writers: 0,
            credit: None,
            partner: None,
            progressed: false,
            input: Input::default(),
            output,
            clock: Clock::new(),
        }
    }

    /// `now` is only called if a timeout has to be started.
    #[inline]
    pub(crate) fn effects(&mut self, now: impl FnOnce() -> Time) -> Effects {
        if self.reason.is_some() || self.input.has_ended() {
            self.move_towards_the_end();
        }
        let sends = matches!(self.stage, Stage::Open | Stage::Handshaking);
        let blocked = sends && self.output.sink() == Sink::Blocked;
        Effects {
            watch_readable: self.wants_input() || self.is_handshaking(),
            watch_writable: blocked || self.is_connecting(),
            flush: self.next_step().is_some() || self.has_input_to_relay(),
            notify: Notice::ALL.into_iter().any(|notice| self.is_due(notice)),
            wake: self.wake(now),
            close: if let Stage::Finished(close) = self.stage { Some(close) } else { None },
        }
    }

    /// The one of the effects that activity changes in a steady machine.
    pub(crate) fn wake(&mut self, now: impl FnOnce() -> Time) -> Option<Wake> {
        let waits = self.waits();
        let at = self.clock.schedule(&waits, now);
        let is_timeout = waits.idle.or(waits.read).or(waits.stall).is_some();
        let background = !is_timeout && self.output.sink() != Sink::Starved;
        (at < Time::MAX).then_some(Wake { at, background })
    }

    /// The changes that follow from several conditions together, whichever came last.
    fn move_towards_the_end(&mut self) {
        if self.has_finished() {
            return;
        }
        if self.has_failed() {
            let kept_for_later = self.input.is_paused() && !self.input.is_empty();
            if self.input.is_spent() && !kept_for_later {
                self.finish_as(Close::Reset);
            }
            return;
        }
        if self.is_closing() && !self.is_feeding() {
            self.output.end();
        }
        if self.peer_is_done() && self.output.is_complete() {
            self.begin_closing(Reason::PeerClosed);
            // A Unix peer that closed without reading everything has left an error to be found.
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

    /// Ends the connection now, for a reason that is not clean.
    #[cold]
    fn give_up(&mut self, reason: Reason, reset: bool) {
        if !self.has_finished() {
            self.reason = Some(reason.into());
            self.finish_as(if reset || self.would_cut() {
                Close::Reset
            } else {
                Close::Unconfirmed
            });
        }
    }

    fn finish_as(&mut self, close: Close) {
        debug_assert_eq!(self.is_closing(), close == Close::Clean);
        if close == Close::Clean && self.partner == Some(Partner::Cut) {
            return self.give_up(partner_failed(), true);
        }
        if !self.has_finished() {
            self.stage = Stage::Finished(close);
            self.input.discard(&self.policy.pool);
            self.output.discard(&self.policy.pool);
        }
    }

    /// Nothing more can be sent. The input goes on until the kernel has none left.
    #[cold]
    fn fail(&mut self, error: io::Error) {
        match self.reason.as_deref() {
            _ if self.has_finished() => return,
            _ if self.is_handshaking() => {
                return self.give_up(Reason::HandshakeFailed(error), false);
            }
            Some(Reason::Error(first)) if first.kind() != io::ErrorKind::BrokenPipe => return,
            Some(reason) if reason.is_clean() => return self.give_up(Reason::Error(error), true),
            _ => self.reason = Some(Reason::Error(error).into()),
        }
        self.output.discard(&self.policy.pool);
        (self.clock, self.credit) = (Clock::new(), Some(saturate(self.limits().high_mark)));
    }

    fn note_progress(&mut self) {
        self.progressed = true;
        self.clock.restart_idle();
        // Nothing is read from a full connection, so taking output is its only sign of life.
        if self.is_held_by_output() {
            self.clock.restart_read();
        }
    }

    /// Half of the room above the high mark at most, so that reading on does not meet the limit.
    fn full_credit(&self) -> i32 {
        let Limits { high_mark, max_output, .. } = *self.limits();
        saturate(high_mark.min((max_output - high_mark) / 2).max(1))
    }
}

fn saturate(count: impl TryInto<i32>) -> i32 {
    count.try_into().unwrap_or(i32::MAX)
}
