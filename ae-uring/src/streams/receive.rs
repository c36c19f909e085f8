//! Receiving is a multishot request into shared buffers. What a turn leaves unread is
//! copied out before the next poll, so that no socket can hold buffers that the others need. That
//! socket, and one that finds the buffers gone, is read with plain calls until it has caught up.
//!
//! The buffers suit small messages: each costs a completion and a copy. So a socket whose input spans
//! several of them counts as carrying bulk. It gets a poll in place of the receive, and is read with
//! plain calls straight into the reader's buffer, until its messages are small again.

use std::io::{self, Read};
use std::os::fd::RawFd;

use nix::sys::socket::{MsgFlags, recv};

use super::{Stream, Streams};
use crate::buffers::SIZE as BUFFER_SIZE;

/// A read of more than this is bulk.
const SMALL_MESSAGE: usize = 2 * BUFFER_SIZE;
/// This many small reads in a row end the bulk. Changing the request costs as much as a few reads.
const SMALL_READS: u8 = 16;

impl Stream {
    fn note_read(&mut self, len: usize) {
        if len > SMALL_MESSAGE {
            // Being behind is what cancels the receive.
            self.behind |= self.bulk == 0;
            self.bulk = SMALL_READS;
        } else {
            self.bulk = self.bulk.saturating_sub(1);
        }
    }

    fn has_unread(&self) -> bool {
        self.leftovers.as_ref().is_some_and(|left| !left.unread.is_empty())
    }
}

impl Streams {
    #[inline]
    pub(super) fn copy_out(&mut self, fd: RawFd) {
        let stream = &mut self.streams[fd as usize];
        if !stream.chain.is_empty() {
            stream.behind = true;
            let unread = &mut stream.leftovers.get_or_insert_default().unread;
            self.buffers.consume(&mut stream.chain, |data| {
                unread.extend(data);
                data.len()
            });
        }
    }

    /// Whether the socket's request for input is a poll. One that is not `armed` is chosen now.
    #[inline]
    pub(crate) fn is_polled(&mut self, fd: RawFd, armed: bool) -> bool {
        let stream = &mut self.streams[fd as usize];
        if !armed {
            stream.polled = stream.bulk > 0;
        }
        stream.polled
    }

    /// Takes one completion of a request for input.
    #[inline]
    pub(crate) fn received(&mut self, fd: RawFd, result: i32, buffer: Option<u16>) {
        let stream = &mut self.streams[fd as usize];
        if stream.polled {
            stream.behind |= result != -libc::ECANCELED;
            return;
        }
        if let Some(id) = buffer {
            self.buffers.append(&mut stream.chain, id, result.max(0) as usize);
            self.crowd.note_message(&mut stream.last_window);
        }
        match -result {
            0 => stream.at_end = true,
            libc::ENOBUFS => stream.behind = true,
            ..0 | libc::ECANCELED | libc::EAGAIN | libc::EINTR => {}
            errno => stream.fail(errno),
        }
    }

    /// Has the socket read with plain calls until it has caught up. Those are sure to find an end
    /// or a reset, after the rest of the data.
    pub(crate) fn mark_behind(&mut self, fd: RawFd) {
        self.streams[fd as usize].behind = true;
    }

    /// Only bulk is worth a call of the reader's own. The next poll finds what that call leaves.
    pub(crate) fn allow_plain_read(&mut self, fd: RawFd, receiving: bool) -> bool {
        let stream = &mut self.streams[fd as usize];
        let holds_input = stream.has_unread() || !stream.chain.is_empty();
        let is_over = stream.at_end || stream.error != 0;
        stream.bulk > 0 && !holds_input && !is_over && (!receiving || stream.polled) && {
            stream.behind = false;
            true
        }
    }

    /// `receiving` says whether the socket has a request for input. A plain call would overtake a
    /// receive.
    #[inline]
    pub(crate) fn read(
        &mut self,
        fd: RawFd,
        receiving: bool,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        let stream = &mut self.streams[fd as usize];
        if stream.has_unread() {
            let read = stream.leftovers().unread.read(buffer);
            stream.tidy();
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
        if stream.at_end {
            return stream.check_error().map(|()| 0);
        }
        // After a failed send the socket may still hold what the peer sent before it closed.
        let may_have_input = stream.behind || stream.bulk > 0 || stream.error != 0;
        if receiving && !stream.polled || !may_have_input {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let read = recv(fd, buffer, MsgFlags::MSG_DONTWAIT);
        if let Ok(len) = read {
            stream.note_read(len);
        }
        stream.behind = read == Ok(buffer.len());
        if !matches!(read, Ok(1..)) {
            stream.check_error()?;
        }
        Ok(read?)
    }
}
