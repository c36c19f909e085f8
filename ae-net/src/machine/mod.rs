//! The state machine of one connection. It does no I/O, and knows nothing of the loop.
//!
//! Each `&mut` method is an event: a call of the user's, a result of the transport's, or the passing
//! of time. After any of them the driver asks for the [`Effects`], and makes the world match.
//! `docs/connection-rules.md` has the diagram and the numbered rules, and `tests` checks those rules over
//! random orders of all the events.

mod clock;
mod effects;
mod input;
mod output;
mod queries;
mod relay;
#[cfg(test)]
mod tests;
mod waits;

use std::io;
use std::rc::Rc;

use ae_core::Time;

use self::clock::{Clock, Expiry};
pub(crate) use self::effects::{Close, Effects, Notice, Origin, Policy, Probe, Sent, Step, Wake};
use self::input::Input;
use self::output::{Output, Sink};
use self::relay::{Partner, partner_failed};
use crate::error::{self, is_shortage, try_later};
use crate::limits::Limits;
use crate::memory::{Buffer, Segment};
use crate::{Flow, Reason};

/// A connection goes through these in order, and may skip some.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Stage {
    /// The server's backlog was full, so the connect has to be made again.
    Backlogged,
    Connecting,
    /// `on_open` is due.
    Connected,
    Open,
    /// The driver has to close the transport.
    Finished(Close),
    /// `on_close` is due.
    Closed,
    Reported,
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
    input: Input,
    output: Output,
    clock: Clock,
}

/// # Effects
impl Machine {
    pub(crate) fn new(policy: Rc<Policy>, origin: Origin, is_unix: bool) -> Machine {
        Machine {
            policy,
            origin,
            is_unix,
            stage: if origin == Origin::Outgoing { Stage::Connecting } else { Stage::Connected },
            reason: None,
            shutdown: Shutdown::No,
            writers: 0,
            credit: None,
            partner: None,
            input: Input::default(),
            output: Output::default(),
            clock: Clock::new(),
        }
    }

    /// `now` is only called if a timeout has to be started.
    #[inline]
    pub(crate) fn effects(&mut self, now: impl FnOnce() -> Time) -> Effects {
        if self.reason.is_some() || self.input.has_ended() {
            self.move_towards_the_end();
        }
        let waits = self.waits();
        let at = self.clock.schedule(&waits, now);
        let blocked = self.stage == Stage::Open && self.output.sink() == Sink::Blocked;
        let background = waits.idle.or(waits.read).or(waits.stall).is_none()
            && self.output.sink() != Sink::Starved;
        Effects {
            watch_readable: self.wants_input(),
            watch_writable: blocked || self.is_connecting(),
            flush: self.next_step().is_some() || self.has_input_to_relay(),
            notify: Notice::ALL.into_iter().any(|notice| self.is_due(notice)),
            wake: (at < Time::MAX).then_some(Wake { at, background }),
            close: if let Stage::Finished(close) = self.stage { Some(close) } else { None },
        }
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
    fn fail(&mut self, error: io::Error) {
        match self.reason.as_deref() {
            _ if self.has_finished() => return,
            Some(Reason::Error(first)) if first.kind() != io::ErrorKind::BrokenPipe => return,
            Some(reason) if reason.is_clean() => return self.give_up(Reason::Error(error), true),
            _ => self.reason = Some(Reason::Error(error).into()),
        }
        self.output.discard(&self.policy.pool);
        (self.clock, self.credit) = (Clock::new(), Some(saturate(self.limits().high_mark)));
    }

    fn note_progress(&mut self) {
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

/// # The user's calls
impl Machine {
    #[inline]
    pub(crate) fn write(&mut self, data: &[u8]) -> io::Result<Flow> {
        if self.admit(data.len() as u64, data.len())? {
            self.output.copy_in(data, &self.policy.limits, &self.policy.pool);
        }
        Ok(self.flow_after(data.len() as u64))
    }

    pub(crate) fn write_segment(&mut self, segment: Segment) -> io::Result<Flow> {
        let len = segment.len();
        if self.admit(len, segment.weight())? {
            self.output.push(segment, &self.policy.limits, &self.policy.pool);
        }
        Ok(self.flow_after(len))
    }

    /// Returns whether output that is accepted is to be queued, or has been dropped.
    #[inline]
    fn admit(&mut self, len: u64, weight: usize) -> io::Result<bool> {
        let max_output = self.limits().max_output;
        if !self.output.is_flowing() {
            return Err(error::closing());
        }
        if self.has_failed() {
            // An answer to input that was offered only now has done nothing wrong.
            if !self.input.is_offering() {
                return Err(error::failed());
            }
            self.credit = self.credit.map(|credit| credit.saturating_sub(saturate(len)));
            // The error lets a server stop work that nobody will see.
            if self.unsent().saturating_add(weight as u64) > max_output as u64 {
                return Err(error::failed());
            }
            self.output.count_as_dropped(len);
            return Ok(false);
        }
        // Refusing only this write would leave a hole in the stream.
        if self.queue().weight().saturating_add(weight) > max_output {
            self.give_up(Reason::OutputLimit, true);
            return Err(error::over_the_limit());
        }
        Ok(true)
    }

    #[inline]
    fn flow_after(&mut self, len: u64) -> Flow {
        if !self.output.is_full() {
            return Flow::Open;
        }
        if let Some(credit) = self.credit.as_mut().filter(|_| self.input.is_offering()) {
            *credit = credit.saturating_sub(saturate(len));
        }
        Flow::Full
    }

    pub(crate) fn set_paused(&mut self, paused: bool) {
        if self.input.set_paused(paused) {
            self.clock.restart_read();
        }
    }

    pub(crate) fn close_write(&mut self) {
        self.output.end();
    }

    pub(crate) fn close(&mut self) {
        let asked = self.shutdown != Shutdown::No;
        self.begin_closing(if asked { Reason::Shutdown } else { Reason::Closed });
        self.output.end();
    }

    pub(crate) fn abort(&mut self) {
        self.give_up(Reason::Aborted, true);
    }

    pub(crate) fn shut_down(&mut self) {
        if !self.policy.has_on_shutdown && self.is_relayed() {
            // Nobody knows where a relayed stream may be cut, so it goes on until its ends close it.
            self.shutdown = Shutdown::Told;
        } else if !self.policy.has_on_shutdown {
            self.begin_closing(Reason::Shutdown);
        } else if self.shutdown == Shutdown::No && (self.output.is_flowing() || !self.is_closing())
        {
            self.shutdown = Shutdown::Untold;
        }
    }

    /// The time for closing is over. One that has delivered everything has still closed well.
    pub(crate) fn cut_off(&mut self) {
        if self.is_delivered() && self.stage == Stage::Open || self.has_failed() {
            self.close();
            self.finish_as(if self.has_failed() { Close::Reset } else { Close::Clean });
        } else {
            // If the kernel has the whole stream it may yet deliver it, and a reset would prevent that.
            self.give_up(Reason::CloseTimeout, self.output.is_flowing());
        }
    }
}

/// # The transport's results
impl Machine {
    pub(crate) fn backlogged(&mut self) {
        self.stage = Stage::Backlogged;
        self.clock.note_check();
    }

    pub(crate) fn connecting(&mut self) {
        self.stage = Stage::Connecting;
    }

    /// `error` has ended the connection already, and its input may still be there to read.
    pub(crate) fn connected(&mut self, error: Option<io::Error>) {
        self.stage = Stage::Connected;
        if let Some(error) = error {
            self.fail(error);
        }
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
            Ok(1..) if self.is_closing() => {}
            Ok(0) => {
                self.input.exhaust();
                self.input.offer_again();
                self.output.doubt_send_queue();
                self.clock = Clock::new();
            }
            Ok(len) => {
                self.clock.restart_idle();
                self.clock.restart_read();
                return len;
            }
            Err(error) if try_later(&error) => {}
            Err(error) => {
                self.input.exhaust();
                self.fail(error);
            }
        }
        0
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
            Err(error) => self.fail(error),
        }
    }

    /// The result of [`Step::Probe`].
    pub(crate) fn probed(&mut self, result: io::Result<Probe>) {
        if self.stage != Stage::Open || self.has_failed() {
            return;
        }
        let probe = match result {
            Ok(probe) => probe,
            Err(error) => return self.fail(error),
        };
        self.clock.note_check();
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
}

/// # Time, and the callbacks
impl Machine {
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
            _ if self.stage != Stage::Open => {
                self.connect_failed(io::ErrorKind::TimedOut.into());
                return None;
            }
            _ if self.is_closing() => {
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

    pub(crate) fn open(&mut self) {
        debug_assert!(self.is_due(Notice::Open));
        (self.stage, self.clock) = (Stage::Open, Clock::new());
    }

    pub(crate) fn begin_shutdown(&mut self) {
        self.shutdown = Shutdown::Told;
    }

    /// [`writer_returned`](Self::writer_returned) has to follow.
    pub(crate) fn begin_drained(&mut self) {
        self.output.drained_was_told();
        self.writers += 1;
    }

    /// Returns the input that was never consumed. [`writer_returned`](Self::writer_returned) has to
    /// follow.
    pub(crate) fn begin_end(&mut self) -> Buffer {
        let rest = self.input.end();
        self.writers += 1;
        if self.policy.closes_on_end {
            self.begin_closing(Reason::PeerClosed);
        }
        rest
    }

    pub(crate) fn writer_returned(&mut self) {
        self.writers -= 1;
    }

    /// Lends out the kept input. [`end_offer`](Self::end_offer) has to follow.
    #[inline]
    pub(crate) fn begin_offer(&mut self) -> Buffer {
        self.input.begin_offer()
    }

    /// `declined` says that the last call of `on_data` consumed nothing of `rest`.
    #[inline]
    pub(crate) fn end_offer(&mut self, rest: Buffer, declined: bool) {
        let welcome = self.offers_input();
        self.input.end_offer(rest, declined, !welcome);
        if self.is_closing() || self.has_finished() {
            self.input.discard(&self.policy.pool);
        } else if declined && welcome && self.input.len() > self.limits().max_input {
            self.give_up(Reason::InputLimit, false);
        }
    }

    /// Gives up the input, for a relay.
    pub(crate) fn take_input(&mut self) -> Buffer {
        let input = self.input.begin_offer();
        self.input.end_offer(Buffer::default(), false, false);
        input
    }

    /// Passes on the end of a relayed input.
    pub(crate) fn end_input(&mut self) {
        self.input.end();
    }

    pub(crate) fn report(&mut self) -> Reason {
        self.stage = Stage::Reported;
        *self.reason.take().expect("a finished connection has a reason")
    }
}
