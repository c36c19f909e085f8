//! A model of a socket and its peer, as counts of bytes. It follows Linux: received bytes are read
//! before an error, an error is reported once, and a reset leaves the size of the send queue as it
//! was.

use std::io::{self, ErrorKind};

use crate::machine::Probe;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Server {
    Backlogged,
    Silent,
    Accepting,
    Refusing,
}

#[derive(Debug, Default)]
pub(super) struct Kernel {
    /// This and the next four fields are totals of bytes since the start. The differences between
    /// them are the contents of the buffers.
    pub(super) arrived: usize,
    pub(super) read: usize,
    pub(super) taken: usize,
    pub(super) sent: usize,
    pub(super) acknowledged: usize,
    pub(super) peer_ended: bool,
    pub(super) was_reset: bool,
    error_pending: bool,
    pub(super) end_sent: bool,
    pub(super) short_of_memory: bool,
    /// Whether sends go through a backend that holds them until the next poll.
    pub(super) completions: bool,
}

const SEND_BUFFER: usize = 40;

impl Kernel {
    pub(super) fn new(completions: bool) -> Kernel {
        Kernel { completions, ..Kernel::default() }
    }

    pub(super) fn reset(&mut self) {
        self.error_pending |= !self.was_reset;
        self.was_reset = true;
    }

    fn take_error(&mut self) -> io::Result<()> {
        match std::mem::take(&mut self.error_pending) {
            true => Err(ErrorKind::ConnectionReset.into()),
            false => Ok(()),
        }
    }

    fn room(&self) -> usize {
        SEND_BUFFER - (self.sent - self.acknowledged)
    }

    /// Moves held bytes to the send buffer, as a backend with completions does in a poll.
    pub(super) fn pass_on(&mut self) {
        if !self.was_reset {
            self.sent += self.room().min(self.taken - self.sent);
        }
    }

    pub(super) fn is_readable(&self) -> bool {
        self.arrived > self.read || self.peer_ended || self.was_reset
    }

    pub(super) fn is_writable(&self) -> bool {
        self.was_reset || self.taken == self.sent && self.room() >= SEND_BUFFER / 2
    }

    pub(super) fn receive(&mut self, most: usize) -> io::Result<usize> {
        let count = most.min(self.arrived - self.read);
        self.read += count;
        if count == 0 && !self.peer_ended {
            self.take_error()?;
        }
        let waits = count == 0 && !self.peer_ended && !self.was_reset;
        if waits { Err(ErrorKind::WouldBlock.into()) } else { Ok(count) }
    }

    pub(super) fn send(&mut self, len: usize) -> io::Result<usize> {
        assert!(!self.end_sent, "bytes follow the end");
        self.flush()?;
        self.take_error()?;
        if self.was_reset {
            return Err(ErrorKind::BrokenPipe.into());
        }
        if self.short_of_memory {
            return Err(io::Error::from_raw_os_error(libc::ENOBUFS));
        }
        if self.completions && len <= 10 {
            self.taken += len;
            return Ok(len);
        }
        let count = len.min(self.room());
        (self.taken, self.sent) = (self.taken + count, self.sent + count);
        if count > 0 { Ok(count) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        match (self.taken > self.sent, self.was_reset) {
            (false, _) => Ok(()),
            (true, false) => Err(ErrorKind::WouldBlock.into()),
            (true, true) => Err(ErrorKind::BrokenPipe.into()),
        }
    }

    pub(super) fn probe(&mut self) -> io::Result<Probe> {
        self.take_error()?;
        Ok(Probe { send_queue: self.sent - self.acknowledged, hung_up: false })
    }
}
