//! The data of attached sockets, between the kernel and their readers and writers.
//!
//! **Receiving** is a multishot request into shared buffers. What a turn leaves unread is
//! copied out before the next poll, so that no socket can hold buffers that the others need. That
//! socket, and one that finds the buffers gone, is read with plain calls until it has caught up.
//!
//! **Sending** copies a small message into an outbox, and the next poll sends them all. These sends
//! may not wait, so each is over when that system call returns, and only one that fell short posts
//! a completion. A successful one would end the sleep that the same call is for.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::mem;
use std::os::fd::RawFd;

use ae_core::Mask;
use io_uring::{opcode, squeue, types};

use crate::buffers::{Buffers, Chain};
use crate::crowd::Crowd;
use crate::sys::{check, socket_option};

/// For a longer message a system call of its own costs less than the copy.
const MAX_MESSAGE: usize = 8 << 10;
const OUTBOX: usize = 256 << 10;
const SEND_FLAGS: i32 = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;

#[derive(Clone, Copy, Default, PartialEq)]
enum Sending {
    #[default]
    Nothing,
    /// In the outbox.
    Queued(u32, u32),
    /// In the outbox, and in a request.
    Requested(u32, u32),
    /// In `Leftovers::unsent`, until the socket has room.
    Stuck,
}

/// Only a socket that is behind has these.
#[derive(Default)]
struct Leftovers {
    /// Older than anything in the chain.
    unread: VecDeque<u8>,
    unsent: Vec<u8>,
}

#[derive(Default)]
struct Stream {
    chain: Chain,
    leftovers: Option<Box<Leftovers>>,
    sending: Sending,
    /// An `errno`, which is reported once the data before it has been read.
    error: i32,
    /// For [`Crowd`].
    last_window: u8,
    at_end: bool,
    /// Read with plain calls, once the receive request is gone.
    behind: bool,
}

impl Stream {
    fn leftovers(&mut self) -> &mut Leftovers {
        self.leftovers.get_or_insert_default()
    }

    fn tidy(&mut self) {
        self.leftovers.take_if(|left| left.unread.is_empty() && left.unsent.is_empty());
    }

    fn has_unread(&self) -> bool {
        self.leftovers.as_ref().is_some_and(|left| !left.unread.is_empty())
    }

    /// Sends what is stuck, as far as there is room.
    fn retry(&mut self, fd: RawFd) {
        if self.sending != Sending::Stuck {
            return;
        }
        match send(fd, &self.leftovers().unsent) {
            Ok(sent) => drop(self.leftovers().unsent.drain(..sent)),
            Err(error) if error.raw_os_error().is_some_and(is_passing) => {}
            Err(error) => {
                self.error = error.raw_os_error().unwrap_or(libc::EIO);
                self.leftovers().unsent.clear();
            }
        }
        if self.leftovers().unsent.is_empty() {
            self.sending = Sending::Nothing;
            self.tidy();
        }
    }

    fn check_error(&self) -> io::Result<()> {
        if self.error == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(self.error)) }
    }
}

pub(crate) struct Streams {
    buffers: Buffers,
    pub(crate) crowd: Crowd,
    /// Indexed by descriptor.
    streams: Vec<Stream>,
    /// Never grows, so that it never moves under a request.
    outbox: Vec<u8>,
    /// The sockets with something in the outbox, and how many of them have been looked at.
    senders: Vec<RawFd>,
    requested: usize,
}

impl Streams {
    pub(crate) fn new(buffers: Buffers, crowd: Crowd) -> Streams {
        let outbox = Vec::with_capacity(OUTBOX);
        Streams { buffers, crowd, streams: Vec::new(), outbox, senders: Vec::new(), requested: 0 }
    }

    /// Declines all but stream sockets. A receive would fail on a pipe, and cut a datagram short.
    pub(crate) fn attach(&mut self, fd: RawFd) -> bool {
        if !socket_option(fd, libc::SO_TYPE).is_ok_and(|kind| kind == libc::SOCK_STREAM) {
            return false;
        }
        self.streams.resize_with(self.streams.len().max(fd as usize + 1), Stream::default);
        true
    }

    /// Forgets a socket that has no request, after a last try at sending.
    pub(crate) fn detach(&mut self, fd: RawFd) {
        let mut stream = mem::take(&mut self.streams[fd as usize]);
        self.buffers.consume(&mut stream.chain, <[u8]>::len);
        match stream.sending {
            Sending::Queued(from, to) => _ = send(fd, &self.outbox[from as usize..to as usize]),
            _ => stream.retry(fd),
        }
    }

    /// Gets a socket ready for a poll. Returns the directions that need a request, and those in
    /// which it is ready without one.
    #[inline]
    pub(crate) fn prepare(&mut self, fd: RawFd, wanted: Mask) -> (Mask, Mask) {
        self.copy_out(fd);
        let stream = &mut self.streams[fd as usize];
        stream.retry(fd);
        if stream.error != 0 {
            return (Mask::NONE, wanted);
        }
        let mut ready = Mask::NONE;
        ready.set(Mask::READABLE, stream.behind || stream.at_end);
        let stuck = if stream.sending == Sending::Stuck { Mask::WRITABLE } else { Mask::NONE };
        ((wanted - ready) | stuck, wanted & ready)
    }

    #[inline]
    fn copy_out(&mut self, fd: RawFd) {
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
            errno => stream.error = errno,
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

    /// The next send to request. It points into the outbox. Call [`requested`](Self::requested)
    /// once it is in the queue.
    #[inline]
    pub(crate) fn next_send(&mut self) -> Option<(RawFd, squeue::Entry)> {
        while let Some(&fd) = self.senders.get(self.requested) {
            if let Sending::Queued(from, to) = self.streams[fd as usize].sending {
                let data = self.outbox[from as usize..].as_ptr();
                // MSG_WAITALL makes a short send a failure, so that it posts its completion.
                let send = opcode::Send::new(types::Fd(fd), data, to - from);
                let send = send.flags(SEND_FLAGS | libc::MSG_WAITALL).build();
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

    /// Takes the completion of a send that fell short.
    pub(crate) fn send_failed(&mut self, fd: RawFd, result: i32) {
        let stream = &mut self.streams[fd as usize];
        let Sending::Requested(from, to) = mem::take(&mut stream.sending) else {
            return;
        };
        if result >= 0 || is_passing(-result) {
            let from = from + result.max(0) as u32;
            stream.leftovers().unsent = self.outbox[from as usize..to as usize].to_vec();
            stream.sending = Sending::Stuck;
        } else {
            stream.error = -result;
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

    /// Moves to the buffers of another ring.
    pub(crate) fn replace_buffers(&mut self, buffers: Buffers) {
        (0..self.streams.len() as RawFd).for_each(|fd| self.copy_out(fd));
        self.buffers = buffers;
    }
}

/// Whether a send may work later. The writer was told that its bytes were taken, so a moment
/// without memory must not drop them.
fn is_passing(errno: i32) -> bool {
    matches!(errno, libc::EAGAIN | libc::ENOMEM | libc::ENOBUFS)
}

fn send(fd: RawFd, data: &[u8]) -> io::Result<usize> {
    // SAFETY: `data` is valid for its length.
    Ok(check(unsafe { libc::send(fd, data.as_ptr().cast(), data.len(), SEND_FLAGS) })? as usize)
}
