//! The other end of a connection: a bare simulated socket, which shares no code with `ae-net`'s.

use std::collections::VecDeque;
use std::io::{ErrorKind, IoSlice};

use ae_core::Time;
use ae_net::sim::__private::Socket;

use crate::case::Act;
use crate::session::Session;

/// The bit that is set in every byte of a peer, and in none that the program makes up.
pub(crate) const FROM_A_PEER: u8 = 0x80;

/// The byte that a stream has at `offset`. Streams and offsets that are mixed up show at once.
pub(crate) fn byte(stream: usize, offset: usize) -> u8 {
    let mixed = ((stream as u64 + 1) << 32 | offset as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 29).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 57) as u8
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Seen {
    End,
    /// The stream was reset, had an alert, or ended without the filter's mark.
    Cut,
}

/// A point in what the peer sends.
#[derive(Clone, Copy)]
enum Mark {
    Plain(usize),
    End,
    Alert,
}

#[derive(Default)]
pub(crate) struct Peer {
    pub(crate) stream: usize,
    /// Where the program is to connect, until it has.
    pub(crate) listener: Option<Socket>,
    pub(crate) socket: Option<Socket>,
    pub(crate) session: Option<Box<dyn Session>>,
    /// How many of the program's bytes come before the session's.
    plain_bytes: usize,
    pub(crate) has_connected: bool,
    /// What waits for the connect and the handshake.
    pub(crate) pending: VecDeque<Act>,
    outgoing: VecDeque<u8>,
    /// How many bytes the socket has taken, and how many of them the program's kernel has.
    wire_sent: usize,
    pub(crate) wire_arrived: usize,
    marks: VecDeque<(usize, Mark)>,
    /// All the plain bytes that have been sent.
    pub(crate) plain: Vec<u8>,
    /// How many of them have reached the program's kernel whole.
    pub(crate) arrived: usize,
    pub(crate) has_ended: bool,
    pub(crate) end_has_arrived: bool,
    pub(crate) alert_has_arrived: bool,
    /// The first thing that the peer did which can fail the connection, and when.
    pub(crate) fault: Option<(Act, Time)>,
    pub(crate) has_vanished: bool,
    /// How many more bytes the peer reads. `None` stands for all of them.
    pub(crate) appetite: Option<usize>,
    wire_read: usize,
    /// How many of the program's bytes have reached the peer's kernel.
    pub(crate) wire_delivered: usize,
    pub(crate) received: Vec<u8>,
    pub(crate) seen: Option<Seen>,
    pub(crate) last_arrival: Time,
    pub(crate) last_delivery: Time,
    /// The last delivery that was at an earlier time than `last_delivery`.
    pub(crate) earlier_delivery: Time,
    pub(crate) last_read: Time,
}

impl Peer {
    pub(crate) fn new(stream: usize, session: Option<Box<dyn Session>>) -> Peer {
        Peer { stream, session, ..Peer::default() }
    }

    /// Sends a header, and the first message of `session` right behind it.
    pub(crate) fn send_header(&mut self, len: usize, session: Box<dyn Session>) {
        self.outgoing.resize(len, b'h');
        self.session = Some(session);
    }

    /// Has all that follows the program's first `plain_bytes` go through a session, which is `session`
    /// unless one began behind a header.
    pub(crate) fn start_session(&mut self, session: Box<dyn Session>, plain_bytes: usize) {
        self.session.get_or_insert(session);
        self.plain_bytes = plain_bytes;
    }

    pub(crate) fn is_ready(&self) -> bool {
        self.has_connected && self.session.as_ref().is_none_or(|session| session.is_ready())
    }

    /// How many bytes the program's kernel has yet to deliver, and whether the end follows them.
    pub(crate) fn incoming(&self) -> Option<(usize, bool)> {
        self.socket.as_ref().filter(|_| self.fault.is_none())?.incoming()
    }

    pub(crate) fn reads_all(&self) -> bool {
        self.appetite.is_none() && self.fault.is_none() && self.is_ready()
    }

    pub(crate) fn act(&mut self, act: Act, now: Time) {
        self.observe(now);
        match act {
            Act::Read(count) => self.appetite = Some(self.appetite.unwrap_or(0) + count),
            Act::ReadAll => self.appetite = None,
            Act::Leave | Act::Reset | Act::Vanish => {
                let Some(socket) = self.socket.take_if(|_| self.has_connected) else { return };
                self.fault.get_or_insert((act, now));
                self.has_vanished |= act == Act::Vanish;
                match act {
                    Act::Reset => socket.reset_on_close(),
                    Act::Vanish => self.socket.insert(socket).vanish(),
                    _ => {}
                }
            }
            Act::Alert
                if self.has_connected
                    && self.fault.is_none()
                    && self.plain_bytes == 0
                    && !self.is_ready() =>
            {
                self.encode(act, now)
            }
            _ => self.pending.push_back(act),
        }
        self.serve(now);
    }

    /// How many plain bytes have been sent.
    pub(crate) fn sent(&self) -> usize {
        self.plain.len()
    }

    /// Notes what the two kernels have acknowledged to each other by now.
    pub(crate) fn observe(&mut self, now: Time) {
        if let Some(Ok(socket)) = self.listener.as_ref().map(Socket::accept) {
            (self.socket, self.listener) = (Some(socket), None);
        }
        let Some(socket) = self.socket.as_ref().filter(|socket| socket.has_connected()) else {
            return;
        };
        let (unacknowledged, end_is_unacknowledged) = socket.unacknowledged();
        let (arrived, delivered) =
            (self.wire_sent - unacknowledged, self.wire_read + socket.unread());
        if !std::mem::replace(&mut self.has_connected, true) || arrived > self.wire_arrived {
            (self.wire_arrived, self.last_arrival) = (arrived, now);
        }
        if delivered > self.wire_delivered {
            if now > self.last_delivery {
                self.earlier_delivery = self.last_delivery;
            }
            (self.wire_delivered, self.last_delivery) = (delivered, now);
        }
        while let Some(&(_, mark)) = self.marks.front().filter(|mark| mark.0 <= arrived) {
            match mark {
                Mark::Plain(count) => self.arrived = count,
                Mark::End if self.session.is_none() && end_is_unacknowledged => break,
                Mark::End => (self.end_has_arrived, self.last_arrival) = (true, now),
                Mark::Alert => self.alert_has_arrived = true,
            }
            self.marks.pop_front();
        }
        if self.session.is_none() {
            self.arrived = arrived;
        }
    }

    /// Reads and sends what it can, and returns whether any byte moved.
    pub(crate) fn serve(&mut self, now: Time) -> bool {
        self.observe(now);
        let before = (self.wire_read, self.wire_sent, self.seen);
        if self.has_connected && self.socket.is_some() {
            self.read(now);
            self.send(now);
            self.observe(now);
        }
        before != (self.wire_read, self.wire_sent, self.seen)
    }

    fn read(&mut self, now: Time) {
        let Some(socket) = &self.socket else { return };
        while self.seen.is_none() && self.appetite != Some(0) {
            let plain_left = self.plain_bytes.checked_sub(self.wire_read).filter(|&left| left > 0);
            let most = self.appetite.into_iter().chain(plain_left).min().unwrap_or(usize::MAX);
            let mut wire = vec![0; socket.unread().clamp(1, most)];
            let count = match socket.receive(&mut wire) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Ok(count @ 1..) => count,
                // A send may have taken the error, after which a read finds a normal end.
                Ok(_) if self.session.is_none() && socket.has_received_end() => {
                    return self.seen = Some(Seen::End);
                }
                _ => return self.seen = Some(Seen::Cut),
            };
            (self.wire_read, self.last_read) = (self.wire_read + count, now);
            self.appetite = self.appetite.map(|left| left - count);
            match self
                .session
                .as_mut()
                .filter(|_| plain_left.is_none())
                .map(|session| session.take(&wire[..count], &mut self.received))
            {
                None => self.received.extend(&wire[..count]),
                Some(Ok(has_ended)) => self.seen = has_ended.then_some(Seen::End),
                Some(Err(())) => self.seen = Some(Seen::Cut),
            }
        }
    }

    fn send(&mut self, now: Time) {
        self.session.iter_mut().for_each(|session| session.output(&mut self.outgoing));
        while self.is_ready()
            && let Some(act) = self.pending.pop_front()
        {
            if !self.has_ended && self.fault.is_none() && self.seen != Some(Seen::Cut) {
                self.encode(act, now);
            }
        }
        let Some(socket) = &self.socket else { return };
        while !self.outgoing.is_empty()
            && let Ok(count) = socket.send(&[IoSlice::new(self.outgoing.as_slices().0)], true)
        {
            self.outgoing.drain(..count);
            self.wire_sent += count;
        }
        if self.has_ended && self.outgoing.is_empty() {
            socket.send_end();
        }
    }

    fn encode(&mut self, act: Act, now: Time) {
        let mut mark = None;
        match (act, &mut self.session) {
            (Act::Send(len), session) => {
                let range = self.plain.len()..self.plain.len() + len;
                let plain: Vec<u8> = range.map(|at| FROM_A_PEER | byte(self.stream, at)).collect();
                match session {
                    Some(session) => session.write(&plain),
                    None => self.outgoing.extend(&plain),
                }
                self.plain.extend(plain);
                mark = Some(Mark::Plain(self.sent()));
            }
            (Act::End, session) => {
                session.iter_mut().for_each(|session| session.end());
                (self.has_ended, mark) = (true, Some(Mark::End));
            }
            (Act::BadRecord, Some(session)) => {
                self.outgoing.extend(session.bad_record());
                self.fault = Some((act, now));
            }
            (Act::Alert, Some(session)) if self.seen.is_none() => {
                let before = self.outgoing.len();
                session.alert();
                session.output(&mut self.outgoing);
                // rustls sends no alert if the junk only adds to a message that has begun.
                mark = (self.outgoing.len() > before).then_some(Mark::Alert);
                (self.fault, self.seen) = (Some((act, now)), Some(Seen::Cut));
            }
            _ => {}
        }
        self.session.iter_mut().for_each(|session| session.output(&mut self.outgoing));
        self.marks.extend(mark.map(|mark| (self.wire_sent + self.outgoing.len(), mark)));
    }
}
