//! The state machine of one connection. It does no I/O, and knows nothing of the loop.
//!
//! Events go in through the `handle_*` methods: the user's calls (`calls.rs` and `changes.rs`), the transport's results
//! (`results.rs`), the passing of time (`waits.rs`) and the relay partner's changes (`relay.rs`). What
//! has to be done comes out through the `poll_*` methods: calls on the transport and changes to the
//! loop (`effects.rs`), and callbacks (`callbacks.rs`). This file has the states and the transitions
//! that end a connection. `docs/connection-rules.md` has the diagram and the numbered rules.

mod callbacks;
mod calls;
mod changes;
mod clock;
mod effects;
mod input;
mod output;
mod relay;
mod results;
mod waits;

use std::io;
use std::rc::Rc;

pub(crate) use self::callbacks::{Callback, Notice, Offer};
pub(crate) use self::calls::Call;
use self::clock::Clock;
pub(crate) use self::effects::{Close, Step, Wake};
use self::input::Input;
use self::output::Output;
use self::relay::{Partner, Relay};
pub(crate) use self::results::{Event, FilterState, Probe, Sent};
use crate::limits::Limits;
use crate::memory::{Pool, Queue};
use crate::{EarlyInput, Reason, error};

/// The settings of a service that the machine needs, without the callbacks themselves.
#[derive(Clone)]
pub(crate) struct Policy {
    pub(crate) limits: Limits,
    pub(crate) pool: Rc<Pool>,
    pub(crate) closes_on_end: bool,
    pub(crate) has_on_end: bool,
    pub(crate) has_on_drained: bool,
    pub(crate) has_on_shutdown: bool,
    pub(crate) has_on_timeout: bool,
}

/// How a connection began.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    Accepted,
    Outgoing,
    Adopted,
}

/// The states of the manual. A connection goes through them in order, and may skip some.
enum State {
    /// `then` is set if the connection is to close as soon as it has opened.
    Connecting { then: Option<Parting> },
    /// The filter is exchanging its first messages with the peer. One that begins on an open connection
    /// first lets `plain_output` bytes leave, and then deals with the `early_input`.
    Handshaking {
        then: Option<Parting>,
        peer_has_spoken: bool,
        plain_output: u64,
        early_input: Option<EarlyInput>,
    },
    /// Once the output of an adopted connection has stalled, `on_data` may add `overdraft` bytes to the
    /// full output before reading pauses again. Bytes that are sent replenish it (rule 7).
    Open { overdraft: Option<i32> },
    /// Nothing more can be sent, and the last input is being offered. `on_data` may write
    /// `allowance` more bytes before the other connections get their turn.
    Failed { error: io::Error, allowance: i32 },
    /// Input is discarded, and the output is on its way.
    Closing(Parting),
    /// The peer's system has all the output, and the peer has yet to close.
    Lingering(Parting),
    /// The driver takes `close` and then `reason`, so that each is acted on once.
    Closed { close: Option<Close>, reason: Option<Box<Reason>>, was_connected: bool },
}

/// Why a connection is closing in good order.
#[derive(Clone, Copy, PartialEq)]
enum Parting {
    Closed,
    PeerClosed,
    Shutdown,
}

/// How far this connection has got in a shutdown of the whole loop.
#[derive(Clone, Copy, PartialEq)]
enum Stop {
    NotRequested,
    /// The input that had arrived before the shutdown is being offered.
    CatchingUp,
    /// `on_shutdown` is due.
    Due,
    Begun,
}

pub(crate) struct Machine {
    policy: Rc<Policy>,
    origin: Origin,
    /// Bytes sent on a Unix socket are in the peer's own buffer, and need no acknowledgement.
    is_unix: bool,
    state: State,
    /// Whether `on_open` has been called. Until then only a handshake's bytes move.
    has_opened: bool,
    stop: Stop,
    /// How many calls of `on_drained` are running. The reply is not over until they return.
    feeding: u8,
    /// Whether `on_drained` is owed once the kernel has all the output.
    awaits_flush: bool,
    /// Whether a probe has found that the peer has closed its socket.
    peer_has_left: bool,
    /// Whether the connection was open before its filter began.
    was_plain: bool,
    relay: Option<Box<Relay>>,
    input: Input,
    output: Output,
    clock: Clock,
}

impl Machine {
    /// Makes a machine that is connecting, until it is given [`Event::Connected`].
    pub(crate) fn new(policy: Rc<Policy>, origin: Origin, is_unix: bool) -> Machine {
        let mut output = Output::default();
        if origin == Origin::Adopted {
            // The kernel may still be delivering an earlier owner's bytes, which counts as activity.
            output.forget_send_queue();
        }
        Machine {
            policy,
            origin,
            is_unix,
            state: State::Connecting { then: None },
            has_opened: false,
            stop: Stop::NotRequested,
            feeding: 0,
            awaits_flush: false,
            peer_has_left: false,
            was_plain: false,
            relay: None,
            input: Input::default(),
            output,
            clock: Clock::new(),
        }
    }

    /// Makes the transitions towards a close that depend on several conditions, which can become
    /// true in any order.
    fn advance_close(&mut self) {
        if let State::Failed { .. } = self.state {
            let is_kept_for_later = self.input.is_paused() && !self.input.is_empty();
            if self.input.is_fully_offered() && !is_kept_for_later {
                self.finish(Close::Reset);
            }
            return;
        }
        if self.is_closing() && !self.is_reply_in_progress() {
            self.output.end();
        }
        if self.peer_is_done() && self.output.is_complete() {
            self.begin_closing(Parting::PeerClosed);
        }
        if let (&State::Closing(why), true) = (&self.state, self.is_delivered()) {
            self.state = State::Lingering(why);
        }
        // Wait for a probe even on a Unix socket: a peer that closed without reading everything has
        // left an error, which only the probe finds.
        if let State::Lingering(_) = self.state
            && self.peer_is_done()
            && !self.output.needs_probe()
        {
            self.finish(Close::Clean);
        }
    }

    fn begin_closing(&mut self, why: Parting) {
        match &mut self.state {
            State::Connecting { then } | State::Handshaking { then, .. } => {
                _ = then.get_or_insert(why)
            }
            State::Open { .. } => {
                (self.state, self.clock) = (State::Closing(why), Clock::new());
                self.input.discard(&self.policy.pool);
            }
            State::Failed { .. } => self.finish(Close::Reset),
            _ => {}
        }
    }

    /// Ends a connection that is closing or has failed, for the reason that its state has.
    fn finish(&mut self, close: Close) {
        let reason = match (self.parting(), &mut self.state) {
            (Some(_), _) if self.relay.as_ref().is_some_and(|relay| relay.is_cut()) => {
                return self.finish_as(Reason::Error(error::partner_failed()), Close::Reset);
            }
            (Some(Parting::Closed), _) => Reason::Closed,
            (Some(Parting::PeerClosed), _) => Reason::PeerClosed,
            (_, State::Failed { error, .. }) => {
                Reason::Error(std::mem::replace(error, io::ErrorKind::Other.into()))
            }
            _ => Reason::Shutdown,
        };
        self.finish_as(reason, close);
    }

    /// Ends the connection now. The close is a reset only if the output would be truncated.
    fn give_up(&mut self, reason: Reason) {
        self.finish_as(
            reason,
            if self.would_truncate() { Close::Reset } else { Close::Unconfirmed },
        );
    }

    /// The only way to `State::Closed`.
    fn finish_as(&mut self, reason: Reason, close: Close) {
        if !self.is_closed() {
            let was_connected = self.was_connected();
            self.state =
                State::Closed { close: Some(close), reason: Some(reason.into()), was_connected };
            self.input.discard(&self.policy.pool);
            self.output.discard(&self.policy.pool);
        }
    }

    /// Records an I/O error, after which nothing more can be sent. An open connection goes on
    /// reading until the kernel has no input left (rule 1).
    #[cold]
    fn fail(&mut self, new: io::Error) {
        let allowance = saturate(self.limits().high_mark);
        match &mut self.state {
            State::Connecting { .. } => self.finish_as(Reason::ConnectFailed(new), Close::Reset),
            State::Handshaking { .. } => self.give_up(Reason::HandshakeFailed(new)),
            State::Open { .. } => {
                (self.state, self.clock) = (State::Failed { error: new, allowance }, Clock::new());
                self.output.discard(&self.policy.pool);
            }
            State::Failed { error, .. } if error::explains(&new, error) => *error = new,
            State::Failed { .. } => {}
            _ => self.finish_as(Reason::Error(new), Close::Reset),
        }
    }
}

/// # Questions about the state
impl Machine {
    fn limits(&self) -> &Limits {
        &self.policy.limits
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        matches!(self.state, State::Handshaking { .. })
    }

    /// Whether the connect and any handshake have succeeded.
    pub(crate) fn was_connected(&self) -> bool {
        match self.state {
            State::Connecting { .. } | State::Handshaking { .. } => false,
            State::Closed { was_connected, .. } => was_connected,
            _ => true,
        }
    }

    /// Whether any of the user's bytes can have been given to the transport.
    pub(crate) fn has_been_open(&self) -> bool {
        self.was_connected() || self.was_plain
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(self.state, State::Closed { .. })
    }

    /// Whether the user's bytes can move.
    fn is_running(&self) -> bool {
        self.has_opened && !self.is_closed()
    }

    fn parting(&self) -> Option<Parting> {
        match self.state {
            State::Connecting { then } | State::Handshaking { then, .. } => then,
            State::Closing(why) | State::Lingering(why) => Some(why),
            _ => None,
        }
    }

    pub(crate) fn is_closing(&self) -> bool {
        self.parting().is_some()
    }

    /// Whether input is of no more use. A handshake needs its own even if a close is to follow.
    fn discards_input(&self) -> bool {
        matches!(self.state, State::Closing(_) | State::Lingering(_) | State::Closed { .. })
    }

    pub(crate) fn has_failed(&self) -> bool {
        matches!(self.state, State::Failed { .. })
    }

    /// Whether a close has nothing more to wait for from the peer's direction.
    fn peer_is_done(&self) -> bool {
        let is_ignored = !self.input.is_flowing() || self.partner() == Some(Partner::Cut);
        self.input.has_ended() || is_ignored && self.is_closing() && !self.input.is_ending()
    }

    /// Whether more of a reply is still to be written, by `on_drained`, `on_end` or a relay (rule 5).
    fn is_reply_in_progress(&self) -> bool {
        let awaits_drained =
            self.policy.has_on_drained && (!self.output.is_low() || self.awaits_flush);
        let is_writing = self.feeding > 0 || self.input.is_ending() || self.relay.is_some();
        self.output.is_flowing() && (is_writing || awaits_drained)
    }

    /// Whether the kernel has every byte that was written, and the end if that was asked for.
    fn is_flushed(&self) -> bool {
        let output = &self.output;
        self.was_connected()
            && (output.queue().is_empty() && !output.is_in_transport() && !output.is_ending())
    }

    /// Whether the output is complete, and the peer can read all of it however the socket is closed.
    fn is_delivered(&self) -> bool {
        self.output.is_complete() && (self.is_unix || self.output.send_queue_is_empty())
    }

    /// Whether closing now would truncate the stream that the peer sees.
    pub(crate) fn would_truncate(&self) -> bool {
        let is_cut = self.relay.as_ref().is_some_and(|relay| relay.is_cut());
        self.unsent() > 0 || self.is_reply_in_progress() || self.output.is_in_filter() || is_cut
    }

    pub(crate) fn queue(&self) -> &Queue {
        self.output.queue()
    }

    /// How many bytes the input and the output count as towards the loop's budget.
    pub(crate) fn memory(&self) -> usize {
        self.input.memory() + self.queue().memory()
    }

    /// How many bytes the next read has to allocate to make kept input longer.
    pub(crate) fn memory_for_read(&self) -> usize {
        let next = self.input.next_block(self.limits().max_input, &self.policy.pool);
        next.filter(|_| !self.input.is_empty() && self.wants_input()).unwrap_or(0)
    }

    pub(crate) fn output_to_send(&self) -> (&Queue, &Pool) {
        (self.queue(), &self.policy.pool)
    }

    /// How many written bytes are queued, or were dropped.
    pub(crate) fn unsent(&self) -> u64 {
        self.output.dropped().saturating_add(self.queue().len())
    }
}

fn saturate(count: impl TryInto<i32>) -> i32 {
    count.try_into().unwrap_or(i32::MAX)
}
