//! A write copies a small message into the outbox, and the next poll submits a send for each
//! message. The sends are non-blocking, so all have finished when `io_uring_enter` returns. Only a
//! send that failed or fell short posts a completion, because the completion of a successful send
//! would end the sleep in the same `io_uring_enter`.

use std::os::fd::{BorrowedFd, RawFd};
use std::{io, mem};

use io_uring::{opcode, squeue, types};
use nix::sys::socket::{self, MsgFlags};

use super::{Stream, Streams};
use crate::sys::reset_on_close;

/// A longer message is sent at once, because a system call costs less than copying it.
const MAX_MESSAGE: usize = 8 << 10;
pub(super) const OUTBOX_SIZE: usize = 256 << 10;
const SEND_FLAGS: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

/// Where a socket's unsent output is. A socket has at most one message on its way.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Sending {
    #[default]
    Nothing,
    /// The output has this offset and length in the outbox, and has no request yet.
    Queued(u32, u16),
    /// The same, and a send request points to it.
    Requested(u32, u16),
    /// The output is in `Spill::unsent`, until the socket accepts it.
    Blocked,
}

impl Stream {
    /// Sends as much of the blocked output as the socket accepts.
    pub(super) fn retry_send(&mut self, fd: RawFd) {
        if self.sending != Sending::Blocked {
            return;
        }
        let sent = send(fd, &self.spill().unsent);
        self.out_of_memory =
            sent.as_ref().is_err_and(|e| e.raw_os_error().is_some_and(is_memory_error));
        match sent {
            Ok(sent) => drop(self.spill().unsent.drain(..sent)),
            Err(error) if error.raw_os_error().is_some_and(is_transient) => {}
            Err(error) => return self.fail_sending(error.raw_os_error().unwrap_or(libc::EIO)),
        }
        if self.spill().unsent.is_empty() {
            self.sending = Sending::Nothing;
            self.free_empty_spill();
        }
    }

    /// Gives up sending. `Spill::unsent` is kept, so that `Streams::unsent` can still report it.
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
        if data.is_empty() || data.len() > MAX_MESSAGE || to > OUTBOX_SIZE {
            return send(fd, data);
        }
        self.outbox.extend_from_slice(data);
        self.streams[fd as usize].sending = Sending::Queued(from as u32, data.len() as u16);
        self.senders.push(fd);
        Ok(data.len())
    }

    #[inline]
    pub(crate) fn flush(&mut self, fd: RawFd) -> io::Result<()> {
        let stream = &mut self.streams[fd as usize];
        stream.retry_send(fd);
        stream.check_error()?;
        match stream.sending {
            Sending::Nothing => Ok(()),
            _ => Err(io::ErrorKind::WouldBlock.into()),
        }
    }

    /// Whether the socket's output waits for kernel memory. The socket is writable meanwhile, so a
    /// poll for writing would spin.
    #[inline]
    pub(crate) fn is_out_of_memory(&self, fd: RawFd) -> bool {
        self.streams[fd as usize].out_of_memory
    }

    /// Returns the next send request, which points into the outbox. Call
    /// [`mark_requested`](Self::mark_requested) once the request is in the submission queue.
    #[inline]
    pub(crate) fn next_send(&mut self) -> Option<(RawFd, squeue::Entry)> {
        while let Some(&fd) = self.senders.get(self.next_sender) {
            if let Sending::Queued(from, len) = self.streams[fd as usize].sending {
                let data = self.outbox[from as usize..].as_ptr();
                // MSG_WAITALL makes a short send a failure, so that it posts its completion.
                let send = opcode::Send::new(types::Fd(fd), data, len.into());
                let send = send.flags((SEND_FLAGS | MsgFlags::MSG_WAITALL).bits()).build();
                return Some((fd, send.flags(squeue::Flags::SKIP_SUCCESS)));
            }
            self.next_sender += 1;
        }
        None
    }

    #[inline]
    pub(crate) fn mark_requested(&mut self, fd: RawFd) {
        let sending = &mut self.streams[fd as usize].sending;
        if let Sending::Queued(from, len) = *sending {
            *sending = Sending::Requested(from, len);
        }
    }

    #[inline]
    pub(crate) fn is_requested(&self, fd: RawFd) -> bool {
        matches!(self.streams[fd as usize].sending, Sending::Requested(..))
    }

    /// Sends the outbox with plain calls. Returns the next socket whose send fell short, and `None`
    /// once the outbox is empty.
    pub(crate) fn send_without_ring(&mut self) -> Option<RawFd> {
        while let Some(&fd) = self.senders.get(self.next_sender) {
            self.next_sender += 1;
            if let Sending::Queued(from, len) = self.streams[fd as usize].sending {
                self.mark_requested(fd);
                let data = &self.outbox[from as usize..][..len.into()];
                let result = match socket::send(fd, data, SEND_FLAGS) {
                    Ok(sent) if sent == data.len() => continue,
                    Ok(sent) => sent as i32,
                    Err(errno) => -(errno as i32),
                };
                self.send_failed(fd, result);
                return Some(fd);
            }
        }
        self.finish_sends(drop);
        None
    }

    /// Handles the completion of a send that failed or fell short.
    pub(crate) fn send_failed(&mut self, fd: RawFd, result: i32) {
        let stream = &mut self.streams[fd as usize];
        let Sending::Requested(from, len) = mem::take(&mut stream.sending) else {
            return;
        };
        stream.spill().unsent =
            self.outbox[from as usize..][result.max(0) as usize..len.into()].to_vec();
        if result >= 0 || is_transient(-result) {
            stream.sending = Sending::Blocked;
        } else {
            stream.fail_sending(-result);
        }
    }

    pub(crate) fn take_unsent(&mut self, fd: RawFd) -> io::Result<Vec<u8>> {
        let stream = &mut self.streams[fd as usize];
        let unsent = match stream.sending {
            // Only a poll that has failed halfway leaves a request that may or may not have been sent.
            Sending::Requested(..) => return Err(io::ErrorKind::WouldBlock.into()),
            Sending::Queued(from, len) => self.outbox[from as usize..][..len.into()].to_vec(),
            _ => mem::take(&mut stream.spill().unsent),
        };
        stream.sending = Sending::Nothing;
        stream.free_empty_spill();
        Ok(unsent)
    }

    pub(crate) fn unsent(&self, fd: RawFd) -> usize {
        self.streams.get(fd as usize).map_or(0, |stream| match stream.sending {
            Sending::Queued(_, len) | Sending::Requested(_, len) => len.into(),
            _ => stream.spill.as_ref().map_or(0, |spill| spill.unsent.len()),
        })
    }

    /// Arranges that closing a socket with unsent output resets the connection, so that the peer
    /// does not mistake the truncated stream for a complete one.
    pub(crate) fn reset_truncated_streams(&self) {
        for fd in (0..self.streams.len() as RawFd).filter(|&fd| self.unsent(fd) > 0) {
            // SAFETY: only an attached socket has output, and it stays open until it is detached.
            reset_on_close(unsafe { BorrowedFd::borrow_raw(fd) });
        }
    }

    /// Marks the remaining sends as successful, passes their sockets to `sent`, and empties the
    /// outbox. Call this only after every request has been submitted and the completions of failed
    /// sends have been reaped.
    pub(crate) fn finish_sends(&mut self, mut sent: impl FnMut(RawFd)) {
        for fd in self.senders.drain(..) {
            let sending = &mut self.streams[fd as usize].sending;
            if matches!(sending, Sending::Requested(..)) {
                *sending = Sending::Nothing;
                sent(fd);
            }
        }
        self.outbox.clear();
        self.next_sender = 0;
    }
}

/// Whether a send that failed with `errno` may work later. The writer was told that its bytes were
/// accepted, so a brief lack of memory must not drop them.
fn is_transient(errno: i32) -> bool {
    errno == libc::EAGAIN || is_memory_error(errno)
}

fn is_memory_error(errno: i32) -> bool {
    matches!(errno, libc::ENOMEM | libc::ENOBUFS)
}

pub(super) fn send(fd: RawFd, data: &[u8]) -> io::Result<usize> {
    Ok(socket::send(fd, data, SEND_FLAGS)?)
}
