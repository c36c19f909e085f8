//! The data of attached sockets, between the kernel and their readers and writers.

mod receive;
mod send;

use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::{io, mem};

use ae_core::Mask;

use self::send::{OUTBOX, Sending, send};
use crate::buffers::{Buffers, Chain};
use crate::crowd::Crowd;
use crate::forks::Forks;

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
    /// It is stuck because the kernel has no memory, and not for want of room.
    starved: bool,
    /// An `errno`, which is reported once the data before it has been read.
    error: i32,
    /// For [`Crowd`].
    last_window: u8,
    at_end: bool,
    /// Read with plain calls, once the receive request is gone.
    behind: bool,
    /// While this is above zero the socket carries bulk, and is polled and read with plain calls.
    /// Each short read takes one off.
    bulk: u8,
    /// Whether the latest request for input is a poll, and not a receive.
    polled: bool,
}

impl Stream {
    fn leftovers(&mut self) -> &mut Leftovers {
        self.leftovers.get_or_insert_default()
    }

    fn tidy(&mut self) {
        self.leftovers.take_if(|left| left.unread.is_empty() && left.unsent.is_empty());
    }

    /// Whichever request comes first gets a socket's real error, and later sends only `EPIPE`.
    fn fail(&mut self, errno: i32) {
        if matches!(self.error, 0 | libc::EPIPE) {
            self.error = errno;
        }
    }

    fn check_error(&self) -> io::Result<()> {
        if self.error == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(self.error)) }
    }
}

pub(crate) struct Streams {
    buffers: Buffers,
    pub(crate) crowd: Crowd,
    pub(crate) forks: Forks,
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
        let (forks, outbox) = (Forks::new(), Vec::with_capacity(OUTBOX));
        let (streams, senders) = (Vec::new(), Vec::new());
        Streams { buffers, crowd, forks, streams, outbox, senders, requested: 0 }
    }

    pub(crate) fn attach(&mut self, fd: RawFd) {
        self.streams.resize_with(self.streams.len().max(fd as usize + 1), Stream::default);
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

    /// Moves to the buffers of another ring.
    pub(crate) fn replace_buffers(&mut self, buffers: Buffers) {
        (0..self.streams.len() as RawFd).for_each(|fd| self.copy_out(fd));
        self.buffers = buffers;
    }
}
