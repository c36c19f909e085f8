//! The events that come from the user's calls, such as `write`, `close` and `shutdown`.

use std::io;
use std::task::Poll;

use super::{Close, Machine, Notice, Parting, State, Stop, saturate};
use crate::memory::{Pool, Queue};
use crate::{Flow, Reason, error};

#[derive(Clone, Copy)]
pub(crate) enum Call {
    Pause(bool),
    CloseWrite,
    Close,
    Abort,
    /// The loop is over its budget, and this connection holds most.
    Evict,
    /// Kept input moves to a block of its own size.
    Tighten,
    /// The loop is shutting down. [`Machine::handle_backlog`] follows until the stop has begun.
    Shutdown,
    /// The stop begins now, whatever input has yet to be offered.
    BeginStop,
    /// The time for closing has run out. If all output has been delivered, the close is still clean.
    CutOff,
}

impl Machine {
    /// Queues `len` bytes, which count as `weight` towards `max_output`, by calling `add`.
    #[inline]
    pub(crate) fn handle_write(
        &mut self,
        (len, weight): (u64, usize),
        add: impl FnOnce(&mut Queue, &Pool),
    ) -> io::Result<Flow> {
        let is_over_limit = self.queue().weight().saturating_add(weight) > self.limits().max_output;
        if is_over_limit || !self.output.is_flowing() || self.has_failed() {
            return self.refuse_write(len, weight);
        }
        self.output.add(add, &self.policy);
        if !self.output.is_full() {
            return Ok(Flow::Open);
        }
        if let State::Open { overdraft: Some(overdraft) } = &mut self.state
            && self.input.is_offering()
        {
            *overdraft = overdraft.saturating_sub(saturate(len));
        }
        Ok(Flow::Full)
    }

    #[cold]
    fn refuse_write(&mut self, len: u64, weight: usize) -> io::Result<Flow> {
        let fits = self.unsent().saturating_add(weight as u64) <= self.limits().max_output as u64;
        match &mut self.state {
            _ if !self.output.is_flowing() => return Err(error::closing()),
            // `on_data` is answering input that arrived before the failure, and should get no error
            // for that. Past the limit it does, so that it stops producing what nobody will see.
            State::Failed { allowance, .. } if self.input.is_offering() => {
                *allowance = allowance.saturating_sub(saturate(len));
            }
            State::Failed { .. } => return Err(error::failed()),
            // End the connection, because refusing only this write would leave a hole in the stream.
            _ => {
                self.finish_as(Reason::OutputLimit, Close::Reset);
                return Err(error::over_the_limit());
            }
        }
        fits.then(|| self.output.count_as_dropped(len))
            .map(|()| Flow::Open)
            .ok_or_else(error::failed)
    }

    pub(crate) fn handle_flush(&mut self) -> io::Result<Poll<()>> {
        if self.has_failed() {
            return Err(error::failed());
        }
        self.awaits_flush = !self.is_flushed();
        Ok(if self.awaits_flush { Poll::Pending } else { Poll::Ready(()) })
    }

    pub(crate) fn handle_call(&mut self, call: Call) {
        match call {
            Call::Pause(paused) if self.input.set_paused(paused) => self.clock.restart_read(),
            Call::CloseWrite => self.output.end(),
            Call::Close => {
                let is_asked_for = self.stop != Stop::NotRequested;
                self.begin_closing(if is_asked_for { Parting::Shutdown } else { Parting::Closed });
                self.output.end();
            }
            Call::Abort => self.finish_as(Reason::Aborted, Close::Reset),
            Call::Evict => self.give_up(Reason::MemoryLimit),
            Call::Tighten => self.input.tighten(&self.policy.pool),
            Call::Shutdown if self.stop == Stop::NotRequested => {
                self.stop = Stop::CatchingUp;
                if self.input.is_paused() {
                    self.clock.restart_read();
                }
            }
            Call::BeginStop if self.is_catching_up() => self.begin_stop(),
            Call::CutOff if self.has_failed() => self.finish(Close::Reset),
            // A relay that is cut off while input may still come has not passed on a whole stream.
            Call::CutOff
                if self.is_delivered()
                    && self.is_running()
                    && (self.is_closing() || self.relay.is_none()) =>
            {
                self.handle_call(Call::Close);
                self.finish(Close::Clean);
            }
            // Do not force a reset once the output has ended: if the kernel has the whole stream it
            // may yet deliver it, and a reset would prevent that.
            Call::CutOff if !self.output.is_flowing() => self.give_up(Reason::CloseTimeout),
            Call::CutOff => self.finish_as(Reason::CloseTimeout, Close::Reset),
            Call::Pause(_) | Call::Shutdown | Call::BeginStop => {}
        }
    }

    /// Whether a shutdown waits for the input that came before it to be offered.
    pub(crate) fn is_catching_up(&self) -> bool {
        self.stop == Stop::CatchingUp && !self.is_closed()
    }

    /// Begins the stop, unless input that came before the shutdown has yet to be offered (rule 10).
    /// `in_transport` says whether the transport still has some.
    pub(crate) fn handle_backlog(&mut self, in_transport: bool) {
        let is_waiting = match self.state {
            State::Connecting { .. } => self.has_work(),
            State::Handshaking { peer_has_spoken, .. } => {
                peer_has_spoken || in_transport || self.input.is_waiting() || self.has_work()
            }
            // `on_shutdown` may be what ends a reply that keeps the connection full.
            _ if self.policy.has_on_shutdown && self.is_paused_by_output() => false,
            _ if self.is_closing() || self.relay.is_some() => false,
            _ => {
                let is_unread = in_transport && self.input.is_flowing();
                let is_unoffered = self.input.is_due() || self.input.is_offering();
                is_unread || is_unoffered || self.is_pending(Notice::End)
            }
        };
        if !is_waiting {
            self.begin_stop();
        }
    }

    /// Whether a connection that has yet to open has anything to deliver.
    pub(super) fn has_work(&self) -> bool {
        !self.queue().is_empty() || self.relay.is_some() || self.was_plain
    }

    pub(super) fn begin_stop(&mut self) {
        self.stop = Stop::Begun;
        if !self.was_connected() && !self.has_work() {
            self.finish(Close::Clean);
        } else if self.policy.has_on_shutdown && (self.output.is_flowing() || !self.is_closing()) {
            self.stop = Stop::Due;
        // No point in a relayed stream is known to be safe to stop at, so a relay goes on.
        } else if self.relay.is_none() {
            self.begin_closing(Parting::Shutdown);
        }
    }
}
