//! Input arrives through a multishot receive into shared buffers. What a turn leaves unread is
//! copied out before the next poll, so that no socket can hold buffers that other sockets need. A
//! socket whose input was copied out, or whose receive found no free buffer, is read with plain
//! system calls until it has caught up.
//!
//! The buffers suit small messages, because each buffer costs a completion and a copy. So a socket
//! whose input spans several buffers enters bulk mode. It gets a poll in place of the receive, and
//! is read with plain calls straight into the reader's buffer, until its messages are small again.

use std::io::{self, Read};
use std::os::fd::RawFd;

use nix::sys::socket::{MsgFlags, recv};

use super::{Stream, Streams};
use crate::buffers::SIZE as BUFFER_SIZE;

/// A read of more bytes than this puts the socket in bulk mode.
const SMALL_MESSAGE: usize = 2 * BUFFER_SIZE;
/// This many small reads in a row end bulk mode. Leaving sooner would not pay, because changing the
/// request costs as much as a few reads.
const SMALL_READS: u8 = 16;

impl Stream {
    fn note_read(&mut self, len: usize) {
        if len > SMALL_MESSAGE {
            // On entering bulk mode, set `needs_plain_read` so that the next poll cancels the
            // receive.
            self.needs_plain_read |= self.bulk_countdown == 0;
            self.bulk_countdown = SMALL_READS;
        } else {
            self.bulk_countdown = self.bulk_countdown.saturating_sub(1);
        }
    }

    fn has_unread(&self) -> bool {
        self.spill.as_ref().is_some_and(|spill| !spill.unread.is_empty())
    }
}

impl Streams {
    /// Moves a socket's unread input from the shared buffers to its own `Spill`.
    #[inline]
    pub(super) fn spill_unread(&mut self, fd: RawFd) {
        let stream = &mut self.streams[fd as usize];
        if !stream.chain.is_empty() {
            stream.needs_plain_read = true;
            let unread = &mut stream.spill.get_or_insert_default().unread;
            self.buffers.consume(&mut stream.chain, |data| {
                unread.extend(data);
                data.len()
            });
        }
    }

    /// Whether the socket's request for input is a poll rather than a receive. If no such request
    /// is `armed`, this call chooses the kind of the next one.
    #[inline]
    pub(crate) fn is_polled(&mut self, fd: RawFd, armed: bool) -> bool {
        let stream = &mut self.streams[fd as usize];
        if !armed {
            stream.polled = stream.bulk_countdown > 0;
        }
        stream.polled
    }

    /// Handles one completion of a socket's receive, or of the poll that stands in for it.
    #[inline]
    pub(crate) fn received(&mut self, fd: RawFd, result: i32, buffer: Option<u16>) {
        let stream = &mut self.streams[fd as usize];
        if stream.polled {
            stream.needs_plain_read |= result != -libc::ECANCELED;
            return;
        }
        if let Some(id) = buffer {
            self.buffers.append(&mut stream.chain, id, result.max(0) as usize);
            self.batcher.note_message(&mut stream.last_window);
        }
        match -result {
            0 => stream.at_eof = true,
            libc::ENOBUFS => stream.needs_plain_read = true,
            ..0 | libc::ECANCELED | libc::EAGAIN | libc::EINTR => {}
            errno => stream.fail(errno),
        }
    }

    /// Switches the socket to plain reads until it has caught up. Unlike a multishot receive, plain
    /// reads are sure to find an end of file or a reset after the rest of the data.
    pub(crate) fn require_plain_read(&mut self, fd: RawFd) {
        self.streams[fd as usize].needs_plain_read = true;
    }

    /// Whether the caller may read the socket with a system call of its own, which only pays in
    /// bulk mode. The next poll finds any input that the caller leaves.
    pub(crate) fn allow_plain_read(&mut self, fd: RawFd, receiving: bool) -> bool {
        let stream = &mut self.streams[fd as usize];
        let holds_input = stream.has_unread() || !stream.chain.is_empty();
        let is_over = stream.at_eof || stream.error != 0;
        stream.bulk_countdown > 0 && !holds_input && !is_over && (!receiving || stream.polled) && {
            stream.needs_plain_read = false;
            true
        }
    }

    pub(crate) fn unread(&self, fd: RawFd) -> usize {
        self.streams.get(fd as usize).map_or(0, |stream| {
            self.buffers.len(stream.chain)
                + stream.spill.as_ref().map_or(0, |spill| spill.unread.len())
        })
    }

    /// Reads buffered input, or else the socket itself. `receiving` says whether a request for
    /// input is pending. If that request is a receive, the socket is not read, because a plain read
    /// could return data out of order.
    #[inline]
    pub(crate) fn read(
        &mut self,
        fd: RawFd,
        receiving: bool,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        let stream = &mut self.streams[fd as usize];
        if stream.has_unread() {
            let read = stream.spill().unread.read(buffer);
            stream.free_empty_spill();
            return read;
        }
        let mut filled = 0;
        self.buffers.consume(&mut stream.chain, |data| {
            let len = data.len().min(buffer.len() - filled);
            buffer[filled..][..len].copy_from_slice(&data[..len]);
            filled += len;
            len
        });
        if filled > 0 || buffer.is_empty() {
            stream.note_read(filled);
            return Ok(filled);
        }
        if stream.at_eof {
            return stream.check_error().map(|()| 0);
        }
        // After a failed send the socket may still hold what the peer sent before it closed.
        let may_have_input =
            stream.needs_plain_read || stream.bulk_countdown > 0 || stream.error != 0;
        if receiving && !stream.polled || !may_have_input {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let read = recv(fd, buffer, MsgFlags::MSG_DONTWAIT);
        if let Ok(len) = read {
            stream.note_read(len);
        }
        stream.needs_plain_read = read == Ok(buffer.len());
        if !matches!(read, Ok(1..)) {
            stream.check_error()?;
        }
        Ok(read?)
    }
}
