//! A scripted client, which acts directly on the queues of the service's socket.

use std::collections::VecDeque;
use std::time::Duration;

use ae_core::Time;

use super::End;
use super::random::Random;
use super::stream::{Fin, Stream};

pub(super) enum Action {
    Send(VecDeque<u8>),
    Wait(Duration),
    ReadSlowly(usize, Duration),
    Scramble(u64, Duration),
    CloseWrite,
    Reset,
}

#[derive(Default)]
pub(super) struct Script {
    connected_at: Time,
    pub(super) actions: VecDeque<Action>,
    next_action_at: Time,
    /// How many bytes the client reads at a time, and how long it then pauses.
    pace: (usize, Duration),
    next_read_at: Time,
    /// What chooses the pieces of both directions, and the longest delay of a piece.
    scrambler: Option<(Random, Duration)>,
    has_reset: bool,
    pub(super) received: Vec<u8>,
    /// How the client saw the stream end, and how long after the connect.
    pub(super) end: Option<(End, Duration)>,
}

impl Script {
    pub(super) fn new(now: Time) -> Script {
        Script { connected_at: now, pace: (usize::MAX, Duration::ZERO), ..Script::default() }
    }

    pub(super) fn is_reading(&self) -> bool {
        self.end.is_none() && !self.has_reset
    }

    fn can_act(&self, socket: &Stream) -> bool {
        match self.actions.front() {
            Some(Action::Send(_)) if !socket.is_orphan => {
                socket.receive_queue.len() < socket.capacity
            }
            next => next.is_some(),
        }
    }

    fn can_read(&self, socket: &Stream) -> bool {
        let has_data_or_end = !socket.send_queue.is_empty() || socket.fin != Fin::None;
        self.is_reading() && self.pace.0 > 0 && has_data_or_end
    }

    /// Returns when [`advance`](Self::advance) next has something to do, which may be in the past.
    pub(super) fn next_event(&self, socket: &Stream) -> Option<Time> {
        let reset = (self.is_reading() && socket.sends_reset).then_some(self.connected_at);
        let act = self.can_act(socket).then_some(self.next_action_at);
        let read = self.can_read(socket).then_some(self.next_read_at);
        [reset, act, read].into_iter().flatten().min()
    }

    /// Runs the client's actions and reads that are due. The actions stop after each piece that is
    /// sent, so that the service sees the pieces one by one.
    pub(super) fn advance(&mut self, socket: &mut Stream, now: Time) {
        while self.can_act(socket) && self.next_action_at <= now && self.act(socket, now) {}
        if self.is_reading() && socket.sends_reset {
            self.end = Some((End::Reset, now - self.connected_at));
        } else if self.can_read(socket) && self.next_read_at <= now {
            let (count, delay) = self.piece(socket.send_queue.len().min(self.pace.0));
            if count == 0 {
                self.end = Some((End::Normal, now - self.connected_at));
            }
            self.received.extend(socket.send_queue.drain(..count));
            self.next_read_at = now + self.pace.1 + delay;
        }
    }

    /// Takes the next action, and returns whether another may follow at once.
    fn act(&mut self, socket: &mut Stream, now: Time) -> bool {
        let sends = !self.has_reset && !socket.peer_has_ended;
        match self.actions.pop_front() {
            Some(Action::Send(mut data)) if sends && !socket.is_orphan => {
                let room = socket.capacity - socket.receive_queue.len();
                let (count, delay) = self.piece(data.len().min(room));
                socket.receive_queue.extend(data.drain(..count));
                self.next_action_at = now + delay;
                if !data.is_empty() {
                    self.actions.push_front(Action::Send(data));
                }
                return false;
            }
            // The service has closed its socket, which answers any byte with a reset.
            Some(Action::Send(data)) if sends && !data.is_empty() => socket.sends_reset = true,
            Some(Action::Wait(time)) => self.next_action_at = now + time,
            Some(Action::ReadSlowly(bytes, interval)) => {
                (self.pace, self.next_read_at) = ((bytes, interval), now)
            }
            Some(Action::Scramble(seed, delay)) => self.scrambler = Some((Random(seed), delay)),
            Some(Action::CloseWrite) if sends => socket.peer_has_ended = true,
            Some(Action::Reset) => {
                self.has_reset = true;
                socket.receive_reset();
            }
            _ => {}
        }
        true
    }

    /// Returns how many of `len` bytes go in one piece, and how long the next piece has to wait.
    fn piece(&mut self, len: usize) -> (usize, Duration) {
        match self.scrambler.as_mut().filter(|_| len > 0) {
            Some((random, longest_delay)) => (random.piece(len), random.delay(*longest_delay)),
            None => (len, Duration::ZERO),
        }
    }
}
