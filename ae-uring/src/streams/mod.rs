//! Completion I/O: the input and output of attached sockets, on its way between the kernel and the
//! program.

mod receive;
mod send;

use std::collections::VecDeque;
use std::os::fd::RawFd;
use std::{io, mem};

use ae_core::Mask;
use ae_core::backend::Process;

use self::send::{OUTBOX_SIZE, Sending, send};
use crate::buffers::{Buffers, Chain};

use crate::wait_batcher::WaitBatcher;

/// A socket's own heap buffers, for input that a turn left unread and output that the kernel did
/// not accept. They are allocated only while the socket has such data.
#[derive(Default)]
struct Spill {
    /// Input that is older than anything in `Stream::chain`.
    unread: VecDeque<u8>,
    unsent: Vec<u8>,
}

#[derive(Default)]
struct Stream {
    chain: Chain,
    spill: Option<Box<Spill>>,
    sending: Sending,
    /// Whether sending is blocked because the kernel has no memory, rather than by a full socket.
    out_of_memory: bool,
    /// An `errno`, or zero. A read reports it once the data that came before it has been read.
    error: i32,
    /// The last window in which the [`WaitBatcher`] counted this socket as a sender.
    last_window: u8,
    at_eof: bool,
    /// Whether the kernel may hold input that no receive will deliver. The socket is then read with
    /// plain calls, once its receive request has ended.
    needs_plain_read: bool,
    /// While this is above zero the socket is in bulk mode: it is polled, and read with plain
    /// calls. Each small read subtracts one.
    bulk_countdown: u8,
    /// Whether the latest request for input is a poll, and not a receive.
    polled: bool,
}

impl Stream {
    fn spill(&mut self) -> &mut Spill {
        self.spill.get_or_insert_default()
    }

    fn free_empty_spill(&mut self) {
        self.spill.take_if(|spill| spill.unread.is_empty() && spill.unsent.is_empty());
    }

    /// Records the socket's error. The first request to fail gets the real error and later sends
    /// get only `EPIPE`, so only an `EPIPE` may be overwritten.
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
    pub(crate) batcher: WaitBatcher,
    /// The count of forks when that was last looked at.
    forks: usize,
    /// Indexed by descriptor.
    streams: Vec<Stream>,
    /// The small messages for the next poll to send. The vector never grows beyond its first
    /// capacity, so it never moves while a request points into it.
    outbox: Vec<u8>,
    /// The sockets that have a message in the outbox.
    senders: Vec<RawFd>,
    /// The index in `senders` of the next socket to consider for a send.
    next_sender: usize,
}

impl Streams {
    pub(crate) fn new(buffers: Buffers, batcher: WaitBatcher) -> Streams {
        let (forks, outbox) = (Process::fork_count(), Vec::with_capacity(OUTBOX_SIZE));
        let (streams, senders) = (Vec::new(), Vec::new());
        Streams { buffers, batcher, forks, streams, outbox, senders, next_sender: 0 }
    }

    /// Whether the process has forked since the last call.
    pub(crate) fn has_forked(&mut self) -> bool {
        let forks = Process::fork_count();
        mem::replace(&mut self.forks, forks) != forks
    }

    pub(crate) fn attach(&mut self, fd: RawFd) {
        self.streams.resize_with(self.streams.len().max(fd as usize + 1), Stream::default);
    }

    /// Forgets a socket, after a last attempt to send its output. No request may be pending for it.
    pub(crate) fn detach(&mut self, fd: RawFd) {
        let mut stream = mem::take(&mut self.streams[fd as usize]);
        self.buffers.consume(&mut stream.chain, <[u8]>::len);
        match stream.sending {
            Sending::Queued(from, len) => _ = send(fd, &self.outbox[from as usize..][..len.into()]),
            _ => stream.retry_send(fd),
        }
    }

    /// Prepares a socket for a poll. Returns the directions that need a request, and the directions
    /// in which the socket is ready without one.
    #[inline]
    pub(crate) fn prepare(&mut self, fd: RawFd, wanted: Mask) -> (Mask, Mask) {
        self.spill_unread(fd);
        let stream = &mut self.streams[fd as usize];
        stream.retry_send(fd);
        if stream.error != 0 {
            return (Mask::NONE, wanted);
        }
        let mut ready = Mask::NONE;
        ready.set(Mask::READABLE, stream.needs_plain_read || stream.at_eof);
        let blocked = if stream.sending == Sending::Blocked { Mask::WRITABLE } else { Mask::NONE };
        ((wanted - ready) | blocked, wanted & ready)
    }

    /// Switches to the buffers of another ring, after copying unread input out of the old buffers.
    pub(crate) fn replace_buffers(&mut self, buffers: Buffers) {
        (0..self.streams.len() as RawFd).for_each(|fd| self.spill_unread(fd));
        self.buffers = buffers;
    }
}
