//! The events that come from the transport.

use std::io;
use std::time::Duration;

use super::clock::Clock;
use super::output::SendState;
use super::{Close, Machine, Parting, State, saturate};
use crate::Reason;
use crate::error::{explains, is_out_of_memory, is_retryable};
use crate::memory::Buffer;

const SMALLEST_READ: usize = 4 << 10;

pub(crate) enum Event {
    /// The socket is connected. It may have been reset since, and still have input to read.
    Connected {
        has_filter: bool,
    },
    /// The filter has taken a step of its handshake.
    Handshake(io::Result<()>),
    /// The handshake has waited this long for its turn, for which the peer is not to blame.
    Waited(Duration),
    /// The connect or the socket has failed.
    Failed(io::Error),
    /// The loop refuses to watch the socket, so no event would come.
    Unwatchable(io::Error),
    /// The socket was reported readable, and has not been read.
    Readable,
    Writable,
    PassedOn(io::Result<()>),
    Probed(io::Result<Probe>),
    EndSent,
    /// The transport is closed. `undelivered` of the bytes that it took had not reached the peer, and
    /// `alert` is what its filter found in the input that was left.
    Closed {
        undelivered: usize,
        alert: Option<io::Error>,
    },
}

/// The result of `Step::Send`.
pub(crate) enum Sent {
    /// The transport took `count` bytes. `all` is false if it had no room for the rest of the send.
    Took {
        count: usize,
        all: bool,
    },
    Failed(io::Error),
    /// The first segment's file has shrunk or cannot be read, or cannot be read yet.
    FileFailed(io::Error),
    /// The first segment could not be spliced, so its bytes were read from the pipe into this buffer.
    CopiedFromPipe(Buffer),
}

impl Sent {
    #[inline]
    pub(crate) fn of(tried: usize, result: io::Result<usize>) -> Sent {
        result.map_or_else(Sent::Failed, |count| Sent::Took { count, all: count == tried })
    }
}

/// The result of `Step::Probe` on a socket that has not failed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Probe {
    /// The size of the kernel's send queue, or zero on a system that does not report it.
    pub(crate) send_queue: usize,
    /// Whether this is a Unix socket that would take a send, which is then as good as delivered.
    pub(crate) has_room: bool,
    /// How many bytes a backend with completions has yet to put in that queue.
    pub(crate) in_backend: usize,
    /// Whether the peer has closed its socket, as opposed to half-closing it, with no output lost.
    pub(crate) hung_up: bool,
    /// For how long the kernel has been repeating packets to a peer that answers none.
    pub(crate) unanswered_for: Duration,
}

/// What a filter holds between the machine and the socket.
pub(crate) struct FilterState {
    /// Whether a read may return input even though the socket is not readable.
    pub(crate) holds_input: bool,
    pub(crate) holds_output: bool,
    /// Whether bytes have come from the socket, even if they do not make a whole record yet.
    pub(crate) bytes_arrived: bool,
    /// Whether bytes have gone to the socket.
    pub(crate) bytes_left: bool,
}

impl Machine {
    pub(crate) fn handle_event(&mut self, event: Event) {
        let then = self.parting();
        match event {
            Event::Connected { has_filter: true } => {
                self.state = State::Handshaking {
                    then,
                    peer_has_spoken: false,
                    plain_output: 0,
                    early_input: None,
                };
                self.clock = Clock::new();
            }
            Event::Connected { .. } | Event::Handshake(Ok(())) => {
                self.state = then.map_or(State::Open { overdraft: None }, State::Closing);
            }
            Event::Handshake(Err(error)) if is_retryable(&error) => self.input.set_waiting(false),
            Event::Waited(time) => self.clock.put_off(time),
            Event::Handshake(Err(error)) | Event::Failed(error) => self.fail(error),
            Event::Unwatchable(error) => self.give_up(Reason::Error(error)),
            Event::Readable => self.input.set_waiting(true),
            Event::Writable if self.output.send_state() == SendState::Blocked => {
                self.output.set_send_state(SendState::Ready);
            }
            Event::Writable => {}
            Event::PassedOn(Ok(())) => {
                self.output.passed_on();
                self.awaits_flush &= self.policy.has_on_drained;
            }
            Event::PassedOn(Err(error)) => self.handle_sent(Sent::Failed(error)),
            Event::Probed(result) => self.probed(result),
            Event::EndSent => {
                self.output.end_was_sent();
                self.clock.restart_checks();
            }
            Event::Closed { undelivered, alert } => {
                self.output.count_as_dropped(undelivered as u64);
                if let Some((error, alert)) =
                    self.final_error().zip(alert).filter(|(old, new)| explains(new, old))
                {
                    *error = alert;
                }
            }
        }
    }

    /// The I/O error for which the connection has closed.
    pub(crate) fn final_error(&mut self) -> Option<&mut io::Error> {
        let State::Closed { reason: Some(reason), .. } = &mut self.state else { return None };
        if let Reason::Error(error) | Reason::HandshakeFailed(error) = &mut **reason {
            Some(error)
        } else {
            None
        }
    }

    /// Records what the filter holds after a call through it.
    pub(crate) fn handle_filter(&mut self, filter: FilterState) {
        self.input.set_waiting(self.input.is_waiting() || filter.holds_input);
        self.output.set_in_filter(filter.holds_output && !self.has_failed() && !self.is_closed());
        if filter.bytes_left && self.is_running() && !self.has_failed() {
            self.note_progress();
            self.output.forget_send_queue();
        }
        match &mut self.state {
            State::Handshaking { peer_has_spoken, .. } => *peer_has_spoken |= filter.bytes_arrived,
            State::Open { .. } if filter.bytes_arrived => self.note_input(),
            _ => {}
        }
    }

    /// Has `receive` read up to `most` bytes into the input. Returns how many bytes were added, and
    /// whether they filled the space, in which case the socket may have more.
    #[inline]
    pub(crate) fn handle_read(
        &mut self,
        most: usize,
        receive: impl FnOnce(&mut [u8]) -> io::Result<usize>,
    ) -> (usize, bool) {
        debug_assert!(self.wants_input());
        // What is read may all be answered at once, so a low high mark bounds the reads too.
        let bound = if self.pauses_when_full() {
            self.limits().high_mark.max(self.input.len()).max(SMALLEST_READ)
        } else {
            most
        };
        let space = self.input.spare(self.policy.limits.max_input, &self.policy.pool);
        let tried = space.len().min(most).min(bound);
        let result = receive(&mut space[..tried]);
        let len = self.handle_received(result);
        self.input.grow(len, &self.policy.pool);
        if !self.takes_input() {
            self.input.tighten(&self.policy.pool);
        }
        (len, len == tried)
    }

    /// Takes the result of a read or of a splice into a pipe, without adding to the kept input.
    /// Returns how many bytes are to be used, which is zero for a closing connection.
    #[inline]
    pub(crate) fn handle_received(&mut self, result: io::Result<usize>) -> usize {
        self.input.set_waiting(false);
        match result {
            Ok(0) => {
                self.input.exhaust();
                self.input.offer_again();
                self.output.invalidate_send_queue();
                self.clock = Clock::new();
            }
            Ok(len) if !self.is_closing() => {
                self.note_input();
                return len;
            }
            Err(error) if !is_retryable(&error) => {
                self.input.exhaust();
                self.fail(error);
            }
            // An interrupted read does not show that a failed connection has no input left.
            Err(error) if error.kind() == io::ErrorKind::Interrupted && self.has_failed() => {
                self.clock.restart_read()
            }
            _ => {}
        }
        0
    }

    #[inline]
    pub(crate) fn handle_sent(&mut self, sent: Sent) {
        let (count, all) = match sent {
            Sent::Took { count: count @ 1.., all } => (count, all),
            Sent::CopiedFromPipe(buffer) => return self.output.replace_first(buffer),
            Sent::FileFailed(error) if is_retryable(&error) => {
                return self.output.set_send_state(SendState::Deferred);
            }
            // Reset at once, without waiting for paused input to be offered: the peer is healthy,
            // and would go on waiting for the rest of the output.
            Sent::FileFailed(error) => return self.finish_as(Reason::Error(error), Close::Reset),
            Sent::Failed(error) if is_out_of_memory(&error) => {
                return self.output.set_send_state(SendState::Deferred);
            }
            Sent::Failed(error) if !is_retryable(&error) => return self.fail(error),
            _ => return self.output.set_send_state(SendState::Blocked),
        };
        self.note_progress();
        // A send is a sign of life that puts the next check off, except the check for a peer that
        // has vanished: the kernel takes bytes for that one too.
        if self.limits().keepalive.is_none() {
            self.clock.restart_checks();
        }
        if let State::Open { overdraft: Some(overdraft) } = self.state {
            let overdraft = overdraft.saturating_add(saturate(count)).min(self.full_overdraft());
            self.state = State::Open { overdraft: Some(overdraft) };
        }
        if let State::Handshaking { plain_output, .. } = &mut self.state {
            *plain_output -= count as u64;
        }
        if self.output.sent(count, &self.policy) {
            self.input.offer_again();
        }
        if !all {
            self.output.set_send_state(SendState::Blocked);
        }
    }

    fn probed(&mut self, result: io::Result<Probe>) {
        self.clock.note_check();
        let has_vanished = |probe: &Probe| {
            self.limits().keepalive.is_some_and(|idle| probe.unanswered_for >= 2 * idle)
        };
        let probe = match result {
            // A handshake's only check is for a send that has to be tried again.
            _ if !self.was_connected() => return self.output.set_send_state(SendState::Ready),
            _ if self.has_failed() || self.is_closed() => return,
            Ok(probe) if has_vanished(&probe) => {
                return self.fail(io::Error::from_raw_os_error(libc::ETIMEDOUT));
            }
            Ok(probe) => probe,
            Err(error) => return self.fail(error),
        };
        // A slow reader makes room long before the socket is reported writable. Where the size of the
        // send queue is not reported, only another send shows that. None is tried on a socket that is
        // known to be full: a backend with completions would take it, which would count as progress.
        let state = self.output.send_state();
        let tries = state == SendState::Blocked
            && (probe.has_room || probe.send_queue == 0)
            && probe.in_backend == 0;
        let is_guess = self.output.needs_probe();
        if self.output.record_send_queue(probe.send_queue + probe.in_backend)
            && !(is_guess && tries)
        {
            self.note_progress();
        }
        if tries || state == SendState::Deferred {
            self.output.set_send_state(SendState::Ready);
        }
        self.peer_has_left |= probe.hung_up;
        if probe.hung_up && self.input.has_ended() {
            self.begin_closing(Parting::PeerClosed);
            self.output.end();
        }
        self.advance_close();
    }

    #[inline]
    fn note_input(&mut self) {
        self.note_activity();
        self.clock.restart_read();
    }

    #[inline]
    fn note_progress(&mut self) {
        self.note_activity();
        // A connection that is paused by its full output reads nothing, so the only sign that its
        // peer is alive is that the peer takes output.
        if self.is_paused_by_output() {
            self.clock.restart_read();
        }
    }

    /// The largest overdraft. It is at most half of the room above the high mark, so that reading on
    /// does not run into `max_output`.
    pub(super) fn full_overdraft(&self) -> i32 {
        let limits = self.limits();
        saturate(limits.high_mark.min((limits.max_output - limits.high_mark) / 2).max(1))
    }
}
