//! The calls on a real socket, made directly or through the backend's completions.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Io, Mask, Next};
use socket2::{SockAddr, Socket};

use super::connect::{self, Progress, start_connect};
use super::{HasSocket, sys, zero_copy};
use crate::error::{is_out_of_memory, is_retryable, is_socket_error};
use crate::machine::{Close, Probe};
use crate::memory::{Pipe, Pool};

/// A handle to a connection's socket. The loop owns the socket, inside an object of type `T`.
pub(crate) struct SocketWire<T> {
    io: Io<T>,
    /// Where to connect again, while a Unix server's backlog is full.
    target: Option<Box<SockAddr>>,
    is_unix: bool,
    /// Whether the backend does the reads and writes, with completions.
    attached: bool,
    end_sent: bool,
}

impl<T: HasSocket> SocketWire<T> {
    /// Puts a non-blocking socket in the loop, without watching it.
    pub(crate) fn new<S, B: ApiState>(
        el: &mut EventLoop<S, B>,
        socket: T,
        is_unix: bool,
    ) -> io::Result<Self> {
        let io = el.add(socket).map_err(|refusal| refusal.into_parts().0)?;
        let attached = el.attach(io)?;
        Ok(SocketWire { io, target: None, is_unix, attached, end_sent: false })
    }

    #[inline]
    pub(crate) fn io(&self) -> Io<T> {
        self.io
    }

    #[inline]
    pub(crate) fn socket<'a, S, B: ApiState>(&self, el: &'a EventLoop<S, B>) -> &'a Socket {
        el[self.io].as_ref()
    }

    /// Keeps `target` if the connect met a full backlog and has to be retried.
    pub(crate) fn keep_target(&mut self, progress: &Progress, target: SockAddr) {
        self.target = matches!(progress, Progress::Backlogged).then(|| Box::new(target));
    }

    pub(crate) fn connect_again<S, B: ApiState>(&mut self, el: &EventLoop<S, B>) -> Progress {
        let target =
            *self.target.take().expect("a connect that met a full backlog keeps its target");
        let progress = start_connect(self.socket(el), &target);
        self.keep_target(&progress, target);
        progress
    }

    pub(crate) fn connect_outcome<S, B: ApiState>(&self, el: &EventLoop<S, B>) -> Progress {
        connect::outcome(self.socket(el))
    }

    #[inline]
    pub(super) fn completions<'a, S, B: ApiState>(
        &self,
        el: &'a mut EventLoop<S, B>,
    ) -> Option<ae_core::Attached<'a>> {
        if self.attached { el.attached(self.io) } else { None }
    }

    #[inline]
    pub(crate) fn receive<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        buffer: &mut [u8],
    ) -> io::Result<usize> {
        match self.completions(el) {
            Some(mut socket) => socket.read(buffer),
            None => self.socket(el).read(buffer),
        }
    }

    /// Splices input into a pipe. `None` means that [`receive`](Self::receive) has to be used
    /// instead. That includes a splice of zero bytes, which can mean urgent data as well as the end
    /// of the stream.
    pub(crate) fn splice_in<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        pool: &Pool,
    ) -> Option<io::Result<(Pipe, usize)>> {
        let pipe = pool.take_pipe().or_else(|| zero_copy::new_pipe().ok())?;
        let allowed = self.completions(el).is_none_or(|mut socket| socket.allow_plain_read());
        match allowed.then(|| zero_copy::splice_in(self.socket(el), &pipe)) {
            Some(Ok(len @ 1..)) => Some(Ok((pipe, len))),
            other => {
                pool.give_pipe(pipe);
                other?
                    .err()
                    .filter(|error| {
                        is_socket_error(error) && !is_retryable(error) && !is_out_of_memory(error)
                    })
                    .map(Err)
            }
        }
    }

    /// Succeeds once everything that `send` took has reached the socket.
    pub(crate) fn flush<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        self.completions(el).map_or(Ok(()), |mut socket| socket.flush())
    }

    /// Shuts down the writing direction. A failure is not reported: if the peer is gone, a read or
    /// a probe will say so.
    pub(crate) fn send_end<S, B: ApiState>(&mut self, el: &EventLoop<S, B>) {
        self.end_sent = self.socket(el).shutdown(Shutdown::Write).is_ok();
    }

    /// Checks the socket for an error and reads the size of its send queue, without reading input.
    pub(crate) fn probe<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<Probe> {
        // Read the size before checking for errors. On some systems a reset empties the send queue,
        // and in the other order a reset in between would look like delivery.
        let send_queue = self.send_queue(el);
        self.flush(el).or_else(|error| if is_retryable(&error) { Ok(()) } else { Err(error) })?;
        // Ignore the error of a TCP socket that still has its peer: it can only be transient, such
        // as one from ICMP.
        let no_peer = if self.is_unix { None } else { self.socket(el).peer_addr().err() };
        let disconnected = no_peer.as_ref().is_some_and(|error| {
            !sys::means_shut_down(error) || sys::has_closed(self.socket(el)) == Some(true)
        });
        if (self.is_unix || no_peer.is_some())
            && let Some(error) = self.socket(el).take_error()?
        {
            return Err(error);
        }
        if disconnected && self.send_queue(el) > 0 {
            return Err(io::Error::from_raw_os_error(libc::ECONNRESET));
        }
        let refuses = || {
            let sent = self.socket(el).send_with_flags(&[], libc::MSG_NOSIGNAL);
            sent.is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        };
        Ok(Probe { send_queue, hung_up: self.is_unix && !self.end_sent && refuses() })
    }

    fn send_queue<S, B: ApiState>(&self, el: &EventLoop<S, B>) -> usize {
        // Linux counts the FIN as one byte of the send queue, and the peer acknowledges it last.
        let end = cfg!(target_os = "linux") && self.end_sent && !self.is_unix;
        sys::send_queue(self.socket(el)).saturating_sub(end.into())
    }

    fn held_by_backend<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        self.completions(el).map_or(0, |socket| socket.unsent())
    }

    /// How many of the bytes that `send` took have not reached the peer's system.
    pub(crate) fn undelivered<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        self.held_by_backend(el) + if self.is_unix { 0 } else { self.send_queue(el) }
    }

    /// Whether a reset may have emptied the send queue. Linux and macOS keep its size after a
    /// reset.
    pub(super) fn has_lost_send_queue<S, B: ApiState>(&self, el: &EventLoop<S, B>) -> bool {
        let is_emptied = !cfg!(any(target_os = "linux", target_vendor = "apple")) && !self.is_unix;
        is_emptied && self.socket(el).peer_addr().is_err_and(|error| !sys::means_shut_down(&error))
    }

    /// Reads and drops pending input. Closing with unread input would send a reset, which destroys
    /// output that is still in flight.
    fn discard_input<S, B: ApiState>(&self, el: &EventLoop<S, B>) {
        let mut socket = self.socket(el);
        // The shutdown stops a Unix peer from sending more. A TCP peer can go on, so the number of
        // reads is bounded.
        if self.is_unix {
            _ = socket.shutdown(Shutdown::Read);
        }
        let mut buffer = [0; 16 << 10];
        _ = (0..512).find(|_| !matches!(socket.read(&mut buffer), Ok(1..)));
    }

    pub(crate) fn close<S, B: ApiState>(self, el: &mut EventLoop<S, B>, close: Close) {
        if close == Close::Reset || close == Close::Unconfirmed && self.flush(el).is_err() {
            set_reset(self.socket(el), true);
        } else if close != Close::Clean || self.end_sent {
            self.discard_input(el);
        }
        discard(el, self.io);
    }
}

/// Chooses whether closing the socket sends a reset, with a zero `SO_LINGER`. The choice holds for
/// every process that shares the socket.
pub(crate) fn set_reset(socket: &Socket, reset: bool) {
    _ = socket.set_linger(reset.then_some(Duration::ZERO));
}

/// Removes a socket from the loop and closes it. If the backend refuses the removal, a timer
/// retries until it succeeds.
pub(crate) fn discard<S, B: ApiState, T: 'static>(el: &mut EventLoop<S, B>, io: Io<T>) {
    const RETRY: Duration = Duration::from_millis(10);
    let gone = move |el: &mut EventLoop<S, B>| el.remove(io).is_ok() || !el.contains(io);
    if !gone(el) {
        _ = el.set_interest(io, Mask::NONE);
        el.add_timer(RETRY, move |el, _, _| if gone(el) { Next::Stop } else { Next::After(RETRY) });
    }
}
