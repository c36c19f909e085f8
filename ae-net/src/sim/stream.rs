//! One end of a simulated connection, as its kernel keeps it.
//!
//! The model follows Linux's `tcp_reset`, `tcp_recvmsg` and `tcp_poll`. Received bytes are read
//! before an error, an error is reported once, a reset that follows the peer's end is `EPIPE`, and a
//! reset leaves the size of the send queue as it was.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, IoSlice, Read};
use std::rc::Rc;
use std::time::Duration;

use ae_core::{Mask, Time};

use super::kernel::Id;
use super::script::Script;
use crate::Address;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    Connecting,
    Established,
    /// The connection was refused, reset or timed out, and carries nothing more.
    Broken,
}

/// How far the end of this side's output has got.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fin {
    None,
    Queued,
    Acknowledged,
}

pub(super) enum Peer {
    /// The connect has not succeeded, or the peer's socket is gone.
    None,
    Socket(Id),
    Script(Rc<RefCell<Script>>),
}

pub(super) struct Stream {
    pub(super) local: Address,
    pub(super) remote: Address,
    pub(super) peer: Peer,
    pub(super) phase: Phase,
    /// The size of each of the kernel's two queues.
    pub(super) capacity: usize,
    pub(super) receive_queue: VecDeque<u8>,
    /// The bytes that the peer has not acknowledged.
    pub(super) send_queue: VecDeque<u8>,
    /// The bytes that a backend with completions has taken, and passes on in its next poll.
    pub(super) held: VecDeque<u8>,
    pub(super) fin: Fin,
    pub(super) peer_has_ended: bool,
    pub(super) error: Option<i32>,
    /// Whether the program has closed the socket. The kernel goes on delivering its send queue.
    pub(super) is_orphan: bool,
    pub(super) resets_on_close: bool,
    /// Whether a reset is on its way to the peer.
    pub(super) sends_reset: bool,
    /// When the next packet reaches the peer.
    pub(super) arrival: Option<Time>,
    /// Since when no packet gets through in either direction.
    pub(super) cut_since: Option<Time>,
    pub(super) keepalive: Option<Duration>,
}

impl Stream {
    pub(super) fn new(local: Address, remote: Address, peer: Peer, capacity: usize) -> Stream {
        Stream {
            local,
            remote,
            phase: if matches!(peer, Peer::None) { Phase::Connecting } else { Phase::Established },
            peer,
            capacity,
            receive_queue: VecDeque::new(),
            send_queue: VecDeque::new(),
            held: VecDeque::new(),
            fin: Fin::None,
            peer_has_ended: false,
            error: None,
            is_orphan: false,
            resets_on_close: false,
            sends_reset: false,
            arrival: None,
            cut_since: None,
            keepalive: None,
        }
    }

    pub(super) fn is_unix(&self) -> bool {
        matches!(self.remote, Address::Unix(_))
    }

    /// Whether TCP has reached its closed state, in which the socket has no peer.
    pub(super) fn is_disconnected(&self) -> bool {
        self.phase == Phase::Broken || self.peer_has_ended && self.fin == Fin::Acknowledged
    }

    pub(super) fn break_with(&mut self, errno: i32) {
        if !self.is_disconnected() {
            (self.phase, self.error) = (Phase::Broken, Some(errno));
        }
    }

    pub(super) fn receive_reset(&mut self) {
        let waits_to_close = self.peer_has_ended && self.fin == Fin::None;
        self.break_with(if waits_to_close { libc::EPIPE } else { libc::ECONNRESET });
    }

    pub(super) fn take_error(&mut self) -> io::Result<()> {
        self.error.take().map_or(Ok(()), |errno| Err(io::Error::from_raw_os_error(errno)))
    }

    pub(super) fn ready(&self) -> Mask {
        // Linux reports a socket writable once a third of its send buffer is free.
        let has_room = self.held.is_empty()
            && self.send_queue.len() <= self.capacity * 2 / 3
            && self.capacity > 0;
        let mut ready = Mask::NONE;
        ready.set(Mask::READABLE, !self.receive_queue.is_empty() || self.peer_has_ended);
        ready.set(Mask::WRITABLE, self.phase == Phase::Established && has_room);
        if self.phase == Phase::Broken { Mask::READABLE | Mask::WRITABLE } else { ready }
    }

    pub(super) fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.receive_queue.is_empty() {
            let count = self.receive_queue.read(buffer)?;
            return Ok(count + self.receive_queue.read(&mut buffer[count..])?);
        }
        if !self.peer_has_ended || self.is_unix() {
            self.take_error()?;
        }
        match self.peer_has_ended || self.phase == Phase::Broken {
            true => Ok(0),
            false => Err(io::ErrorKind::WouldBlock.into()),
        }
    }

    /// Takes as much of `slices` as fits, or all of them for a backend to `hold`.
    pub(super) fn send(&mut self, slices: &[IoSlice<'_>], hold: bool) -> io::Result<usize> {
        self.flush()?;
        if !self.is_unix() {
            self.take_error()?;
        }
        if self.phase == Phase::Broken || self.fin != Fin::None {
            return Err(io::Error::from_raw_os_error(libc::EPIPE));
        }
        let (queue, capacity) = match hold {
            true => (&mut self.held, usize::MAX),
            false => (&mut self.send_queue, self.capacity),
        };
        let before = queue.len();
        for slice in slices {
            queue.extend(&slice[..slice.len().min(capacity - queue.len())]);
        }
        match queue.len() - before {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            count => Ok(count),
        }
    }

    /// Succeeds once the backend holds no output.
    pub(super) fn flush(&mut self) -> io::Result<()> {
        match (self.held.is_empty(), self.phase) {
            (true, _) => Ok(()),
            (false, Phase::Broken) => {
                self.take_error().and(Err(io::Error::from_raw_os_error(libc::EPIPE)))
            }
            (false, _) => Err(io::ErrorKind::WouldBlock.into()),
        }
    }

    /// Moves the backend's output to the send queue, as far as that has room.
    pub(super) fn pass_on_held(&mut self) {
        if self.phase == Phase::Established {
            let count = self.held.len().min(self.capacity - self.send_queue.len());
            self.send_queue.extend(self.held.drain(..count));
        }
    }

    /// Returns when the kernel gives up on a peer that does not answer. Keep-alive probes are sent
    /// only while nothing waits to be acknowledged.
    pub(super) fn give_up_at(&self) -> Option<Time> {
        /// The time that Linux's default of 15 retransmissions takes.
        const RETRANSMISSIONS: Duration = Duration::from_secs(924);
        let is_sending = !self.send_queue.is_empty() || self.fin == Fin::Queued;
        let patience = if is_sending { RETRANSMISSIONS } else { 2 * self.keepalive? };
        Some(self.cut_since.filter(|_| !self.is_disconnected())? + patience)
    }
}
