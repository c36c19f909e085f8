//! What the driver has to arrange in the loop, and which calls it has to make on the transport.

use ae_core::{Mask, Time};

use super::output::SendState;
use super::{Machine, Notice, Partner, State, Stop, saturate};

/// What the driver has to arrange for a connection. All but `close` describe a state and not a
/// change, so asking for them twice or applying them twice does no harm.
pub(crate) struct Effects {
    pub(crate) interest: Mask,
    /// There is a [`Step`] to take in the next flush, or input to relay.
    pub(crate) flush: bool,
    /// The handshake can go on.
    pub(crate) handshake: bool,
    /// A [`Notice`] is due.
    pub(crate) notify: bool,
    pub(crate) wake: Option<Wake>,
    /// The transport has to be closed now, in this way. This is given once.
    pub(crate) close: Option<Close>,
}

/// A request for the connection's timer.
#[derive(Clone, Copy)]
pub(crate) struct Wake {
    pub(crate) at: Time,
    /// Whether the timer only checks for a dead peer, and so must not keep an idle loop running.
    pub(crate) background: bool,
}

/// How the transport is to be closed.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Close {
    /// The peer can read everything, and then sees a normal end.
    Clean,
    /// No output was dropped, but the kernel may not have delivered all of it.
    Unconfirmed,
    /// The stream was truncated or aborted, and the peer must not mistake it for complete.
    Reset,
}

/// A call that the machine wants made on the transport. Each result comes back as an event.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Step {
    /// Send from the queue.
    Send,
    /// Pass on the bytes that the filter or the backend holds. If they are the `last`, the filter
    /// first marks the end of the stream, as TLS does with close_notify.
    PassOn { last: bool },
    /// Check the socket for an error or a hang-up, and read the size of its send queue.
    Probe,
    /// Send the end of the stream, with `shutdown(SHUT_WR)`.
    End,
}

impl Machine {
    /// Whether the connection is in the usual state of a busy one: open, and waiting only for input.
    /// Its effects are then to watch for input, to flush if anything is queued, and to wake.
    #[inline]
    pub(crate) fn is_steady(&self) -> bool {
        matches!(self.state, State::Open { .. })
            && (self.has_opened && self.stop == Stop::NotRequested && self.relay.is_none())
            && (self.input.is_steady() && self.output.is_steady())
            && !(self.awaits_flush && self.queue().is_empty())
    }

    pub(super) fn awaits_handshake(&self) -> bool {
        let is_lent = self.input.is_offering() || self.input.is_ending();
        self.is_handshaking() && self.input.is_waiting() && self.plain_output() == 0 && !is_lent
    }

    /// `now` is called only if a timeout has to be started.
    pub(crate) fn poll_effects(&mut self, now: impl FnOnce() -> Time) -> Effects {
        self.advance_close();
        let close =
            if let State::Closed { close, .. } = &mut self.state { close.take() } else { None };
        let (mut interest, handshake) = (Mask::NONE, self.awaits_handshake());
        interest.set(
            Mask::READABLE,
            self.wants_input()
                || self.is_handshaking() && !self.input.is_waiting()
                || self.is_steady(),
        );
        interest.set(Mask::WRITABLE, self.output.send_state() == SendState::Blocked);
        let is_out_of_allowance = matches!(self.state, State::Failed { allowance: ..=0, .. });
        Effects {
            interest,
            flush: self.next_step().is_some() || is_out_of_allowance || self.has_input_to_relay(),
            handshake,
            notify: Notice::ALL.into_iter().any(|notice| self.is_due(notice)),
            wake: self.poll_wake(now),
            close,
        }
    }

    /// Returns the next call that the flush has to make on the transport.
    #[inline]
    pub(crate) fn poll_step(&mut self) -> Option<Step> {
        // The flush comes once in a turn, so the other connections have had theirs.
        if let State::Failed { allowance: allowance @ ..=0, .. } = &mut self.state {
            *allowance = saturate(self.policy.limits.high_mark);
        }
        self.next_step()
    }

    #[inline]
    fn next_step(&self) -> Option<Step> {
        let output = &self.output;
        if output.send_state() != SendState::Ready || self.has_failed() {
            return None;
        }
        if self.plain_output() > 0 {
            return Some(Step::Send);
        }
        if !self.is_running() {
            return (self.is_handshaking() && output.is_in_filter())
                .then_some(Step::PassOn { last: false });
        }
        if !output.queue().is_empty() {
            return Some(Step::Send);
        }
        // Pass on also when the socket is not being read, so that the bytes that the transport still
        // holds keep the loop from counting as idle.
        let is_unread = || !self.wants_input() && !self.input.is_offering();
        if output.is_in_transport()
            && (output.is_in_filter() || !output.is_flowing() || self.awaits_flush || is_unread())
        {
            return Some(self.pass_on());
        }
        match !output.is_flowing() && self.peer_is_done() && output.needs_probe() {
            true => Some(Step::Probe),
            false if self.partner() == Some(Partner::Cut) => None,
            false => output.is_ending().then_some(Step::End),
        }
    }

    /// The step that passes on what the transport holds, whether or not the socket has room.
    pub(crate) fn pass_on(&self) -> Step {
        let is_whole = self.unsent() == 0 && self.partner() != Some(Partner::Cut);
        Step::PassOn { last: self.is_running() && !self.output.is_flowing() && is_whole }
    }
}
