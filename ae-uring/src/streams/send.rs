//! Sending copies a small message into an outbox, and the next poll sends them all. These sends
//! may not wait, so each is over when that system call returns, and only one that fell short posts
//! a completion. A successful one would end the sleep that the same call is for.

use std::os::fd::{BorrowedFd, RawFd};
use std::{io, mem};

use io_uring::{opcode, squeue, types};
use nix::sys::socket::{self, MsgFlags};

use super::{Stream, Streams};
use crate::sys::reset_on_close;

/// For a longer message a system call of its own costs less than the copy.
const MAX_MESSAGE: usize = 8 << 10;
pub(super) const OUTBOX: usize = 256 << 10;
const SEND_FLAGS: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Sending {
    #[default]
    Nothing,
    /// In the outbox.
    Queued(u32, u32),
    /// In the outbox, and in a request.
    Requested(u32, u32),
    /// In `Leftovers::unsent`, until the socket has room.
    Stuck,
}

impl Stream {
    /// Sends what is stuck, as far as there is room.
    pub(super) fn retry(&mut self, fd: RawFd) {
        if self.sending != Sending::Stuck {
            return;
        }
        let sent = send(fd, &self.leftovers().unsent);
        self.starved = sent.as_ref().is_err_and(|e| e.raw_os_error().is_some_and(is_shortage));
        match sent {
            Ok(sent) => drop(self.leftovers().unsent.drain(..sent)),
            Err(error) if error.raw_os_error().is_some_and(is_passing) => {}
            Err(error) => return self.fail_sending(error.raw_os_error().unwrap_or(libc::EIO)),
        }
        if self.leftovers().unsent.is_empty() {
            self.sending = Sending::Nothing;
            self.tidy();
        }
    }

    /// `Leftovers::unsent` stays, so that its length can still be reported.
    fn fail_sending(&mut self, errno: i32) {
        self.sending = Sending::Nothing;
        self.fail(errno);
    }
}

impl Streams {
    #[inline]
    pub(crate) fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize> {
        self.flush(fd)?;
        let (from, to) = (self.outbox.len(), self.outbox.len() + data.len());
        if data.is_empty() || data.len() > MAX_MESSAGE || to > OUTBOX {
            return send(fd, data);
        }
        self.outbox.extend_from_slice(data);
        self.streams[fd as usize].sending = Sending::Queued(from as u32, to as u32);
        self.senders.push(fd);
        Ok(data.len())
    }

    #[inline]
    pub(crate) fn flush(&mut self, fd: RawFd) -> io::Result<()> {
        let stream = &mut self.streams[fd as usize];
        stream.retry(fd);
        stream.check_error()?;
        match stream.sending {
            Sending::Nothing => Ok(()),
            _ => Err(io::ErrorKind::WouldBlock.into()),
        }
    }

    /// Whether the socket waits for memory. It is writable meanwhile, so a poll for room would spin.
    #[inline]
    pub(crate) fn is_starved(&self, fd: RawFd) -> bool {
        self.streams[fd as usize].starved
    }

    /// The next send to request. It points into the outbox. Call [`requested`](Self::requested)
    /// once it is in the queue.
    #[inline]
    pub(crate) fn next_send(&mut self) -> Option<(RawFd, squeue::Entry)> {
        while let Some(&fd) = self.senders.get(self.requested) {
            if let Sending::Queued(from, to) = self.streams[fd as usize].sending {
                let data = self.outbox[from as usize..].as_ptr();
                // MSG_WAITALL makes a short send a failure, so that it posts its completion.
                let send = opcode::Send::new(types::Fd(fd), data, to - from);
                let send = send.flags((SEND_FLAGS | MsgFlags::MSG_WAITALL).bits()).build();
                return Some((fd, send.flags(squeue::Flags::SKIP_SUCCESS)));
            }
            self.requested += 1;
        }
        None
    }

    #[inline]
    pub(crate) fn requested(&mut self, fd: RawFd) {
        let sending = &mut self.streams[fd as usize].sending;
        if let Sending::Queued(from, to) = *sending {
            *sending = Sending::Requested(from, to);
        }
    }

    /// Sends the outbox with plain calls. Returns the next socket whose send fell short, and `None`
    /// once the outbox is empty.
    pub(crate) fn send_without_ring(&mut self) -> Option<RawFd> {
        while let Some(&fd) = self.senders.get(self.requested) {
            self.requested += 1;
            if let Sending::Queued(from, to) = self.streams[fd as usize].sending {
                self.requested(fd);
                let data = &self.outbox[from as usize..to as usize];
                let result = match socket::send(fd, data, SEND_FLAGS) {
                    Ok(sent) if sent == data.len() => continue,
                    Ok(sent) => sent as i32,
                    Err(errno) => -(errno as i32),
                };
                self.send_failed(fd, result);
                return Some(fd);
            }
        }
        self.sends_are_over();
        None
    }

    /// Takes the completion of a send that fell short.
    pub(crate) fn send_failed(&mut self, fd: RawFd, result: i32) {
        let stream = &mut self.streams[fd as usize];
        let Sending::Requested(from, to) = mem::take(&mut stream.sending) else {
            return;
        };
        let from = from + result.max(0) as u32;
        stream.leftovers().unsent = self.outbox[from as usize..to as usize].to_vec();
        if result >= 0 || is_passing(-result) {
            stream.sending = Sending::Stuck;
        } else {
            stream.fail_sending(-result);
        }
    }

    pub(crate) fn unsent(&self, fd: RawFd) -> usize {
        self.streams.get(fd as usize).map_or(0, |stream| match stream.sending {
            Sending::Queued(from, to) | Sending::Requested(from, to) => (to - from) as usize,
            _ => stream.leftovers.as_ref().map_or(0, |left| left.unsent.len()),
        })
    }

    /// Makes the close of each socket whose output is about to be dropped a reset.
    pub(crate) fn reset_cut_streams(&self) {
        for fd in (0..self.streams.len() as RawFd).filter(|&fd| self.unsent(fd) > 0) {
            // SAFETY: only an attached socket has output, and it stays open until it is detached.
            reset_on_close(unsafe { BorrowedFd::borrow_raw(fd) });
        }
    }

    /// Every request has been submitted and its completion taken, so the remaining sends succeeded.
    pub(crate) fn sends_are_over(&mut self) {
        for fd in self.senders.drain(..) {
            let sending = &mut self.streams[fd as usize].sending;
            if matches!(sending, Sending::Requested(..)) {
                *sending = Sending::Nothing;
            }
        }
        self.outbox.clear();
        self.requested = 0;
    }
}

/// Whether a send may work later. The writer was told that its bytes were taken, so a moment
/// without memory must not drop them.
fn is_passing(errno: i32) -> bool {
    errno == libc::EAGAIN || is_shortage(errno)
}

fn is_shortage(errno: i32) -> bool {
    matches!(errno, libc::ENOMEM | libc::ENOBUFS)
}

pub(super) fn send(fd: RawFd, data: &[u8]) -> io::Result<usize> {
    Ok(socket::send(fd, data, SEND_FLAGS)?)
}
