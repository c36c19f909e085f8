//! The changes that a connection can go through while it is open: other settings, a filter, and
//! leaving the loop.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use super::clock::Clock;
use super::{Close, Machine, Policy, State, Stop};
use crate::memory::Buffer;
use crate::{EarlyInput, Reason, error};

impl Machine {
    /// Takes the settings of another service, which is told of the connection as of a new one:
    /// `on_open` is due, and then the kept input, the end of the input and a shutdown.
    pub(crate) fn handle_move(&mut self, policy: Rc<Policy>) {
        (self.policy, self.has_opened, self.stop) = (policy, false, Stop::NotRequested);
        self.awaits_flush = false;
        if let State::Open { overdraft } = &mut self.state {
            *overdraft = None;
        }
        self.output.apply_marks(&self.policy);
        self.input.offer_all_again();
    }

    pub(crate) fn handle_timeouts(
        &mut self,
        idle_timeout: Option<Duration>,
        read_timeout: Option<Duration>,
    ) {
        let limits = &mut Rc::make_mut(&mut self.policy).limits;
        (limits.idle_timeout, limits.read_timeout) = (idle_timeout, read_timeout);
        if let State::Open { .. } | State::Failed { .. } = self.state {
            self.clock.restart_idle();
            self.clock.restart_read();
        }
    }

    /// Checks that the connection is open for output, and that nothing else has a claim on its bytes.
    pub(crate) fn check_plain(&self, has_filter: bool) -> io::Result<()> {
        match self.state {
            _ if has_filter => Err(error::cannot_change("has a filter")),
            _ if self.relay.is_some() => Err(error::cannot_change("is relayed")),
            State::Connecting { .. } => Err(error::cannot_change("is still connecting")),
            State::Failed { .. } => Err(error::failed()),
            State::Open { .. } if self.output.is_flowing() => Ok(()),
            _ => Err(error::cannot_change("is closing, or has ended its output")),
        }
    }

    /// Begins a handshake, which follows the output that is queued now.
    pub(crate) fn handle_new_filter(&mut self, early_input: EarlyInput) {
        let (plain_output, early_input) = (self.queue().len(), Some(early_input));
        self.state =
            State::Handshaking { then: None, peer_has_spoken: false, plain_output, early_input };
        (self.was_plain, self.clock) = (true, Clock::new());
        self.input.set_waiting(true);
    }

    /// How many bytes at the front of the queue were written before the filter began.
    pub(crate) fn plain_output(&self) -> u64 {
        if let State::Handshaking { plain_output, .. } = self.state { plain_output } else { 0 }
    }

    /// Before the first step of a handshake, returns the input that was read before the filter began,
    /// or fails if there must be none.
    pub(crate) fn poll_early_input(&mut self) -> io::Result<Buffer> {
        let State::Handshaking { early_input, peer_has_spoken, .. } = &mut self.state else {
            return Ok(Buffer::default());
        };
        match early_input.take() {
            None => Ok(Buffer::default()),
            Some(EarlyInput::Refuse) if !self.input.is_empty() => Err(error::early_input()),
            Some(_) => {
                *peer_has_spoken = !self.input.is_empty();
                Ok(self.input.start_over())
            }
        }
    }

    /// Checks that the connection can leave the loop, and returns a copy of its queued output.
    pub(crate) fn check_detach(&self, has_filter: bool) -> io::Result<Vec<u8>> {
        self.check_plain(has_filter)?;
        if self.input.is_offering() || self.input.is_ending() {
            return Err(error::cannot_change(
                "is in its `on_data` or `on_end`: pause it, and detach it from a timer",
            ));
        }
        // Only files can make the queue longer than the limit, unless the limit has been lowered.
        if self.queue().len() > self.limits().max_output.max(self.queue().weight()) as u64 {
            return Err(error::cannot_change("has files queued that are longer than `max_output`"));
        }
        self.queue().to_vec()
    }

    /// Ends the connection, whose output the caller has copied, and returns its kept input.
    pub(crate) fn handle_detach(&mut self) -> Vec<u8> {
        let input = self.input.start_over().to_vec();
        self.output.forget(&self.policy.pool);
        self.finish_as(Reason::Detached, Close::Clean);
        input
    }

    /// Takes what a connection had when it was detached.
    pub(crate) fn handle_adopted(&mut self, input: &[u8], output: &[u8]) {
        self.input.restore(input, &self.policy.pool);
        self.output.add(|queue, pool| queue.copy_in(output, pool), &self.policy);
    }
}
