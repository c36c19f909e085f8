//! Receiving is a multishot request into shared buffers. What a turn leaves unread is
//! copied out before the next poll, so that no socket can hold buffers that the others need. That
//! socket, and one that finds the buffers gone, is read with plain calls until it has caught up.

use std::io::{self, Read};
use std::os::fd::RawFd;

use super::{Stream, Streams};
use crate::sys::check;

impl Stream {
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

    /// Takes one completion of a receive request.
    #[inline]
    pub(crate) fn received(&mut self, fd: RawFd, result: i32, buffer: Option<u16>) {
        let stream = &mut self.streams[fd as usize];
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

    /// The peer has finished or reset. Plain reads are sure to find that, after the rest of the data.
    pub(crate) fn hung_up(&mut self, fd: RawFd) {
        self.streams[fd as usize].behind = true;
    }

    /// `receiving` says whether the socket has a receive request, which a plain call would overtake.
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
            return Ok(filled);
        }
        if stream.at_end {
            return stream.check_error().map(|()| 0);
        }
        // After a failed send the socket may still hold what the peer sent before it closed.
        if receiving || !stream.behind && stream.error == 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        // SAFETY: `buffer` has room for its length.
        let read = check(unsafe {
            libc::recv(fd, buffer.as_mut_ptr().cast(), buffer.len(), libc::MSG_DONTWAIT)
        });
        stream.behind = read.as_ref().is_ok_and(|&len| len as usize == buffer.len());
        if !matches!(read, Ok(1..)) {
            stream.check_error()?;
        }
        Ok(read? as usize)
    }
}
