//! The calls on a real socket, made directly or through the backend's completions.

use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Io, Mask, Next};
use socket2::Socket;

use super::{sys, zero_copy};
use crate::error::{is_out_of_memory, is_retryable, is_socket_error};
use crate::machine::Probe;
use crate::memory::{Pipe, Pool};

/// A non-blocking socket that is in the loop.
pub(crate) struct SocketWire {
    /// The loop has the other reference, so the socket is open for as long as it can be watched.
    pub(super) socket: Rc<Socket>,
    pub(super) io: Io<Rc<Socket>>,
    pub(super) is_unix: bool,
    /// Whether the backend does the reads and writes, with completions.
    attached: bool,
    pub(super) end_sent: bool,
}

impl SocketWire {
    /// Puts a socket in the loop, without watching it.
    pub(super) fn new<S, B: ApiState>(
        el: &mut EventLoop<S, B>,
        socket: Socket,
        is_unix: bool,
    ) -> io::Result<Self> {
        let socket = Rc::new(socket);
        let io = el.add(Rc::clone(&socket)).map_err(|refusal| refusal.into_parts().0)?;
        Ok(SocketWire { socket, io, is_unix, attached: false, end_sent: false })
    }

    /// Like [`new`](Self::new), for a socket that carries a stream.
    pub(super) fn stream<S, B: ApiState>(
        el: &mut EventLoop<S, B>,
        socket: Socket,
        is_unix: bool,
    ) -> io::Result<Self> {
        let wire = SocketWire::new(el, socket, is_unix)?;
        Ok(SocketWire { attached: el.attach(wire.io)?, ..wire })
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
            None => (&*self.socket).read(buffer),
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
        match allowed.then(|| zero_copy::splice_in(&self.socket, &pipe)) {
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
    pub(crate) fn send_end(&mut self) {
        self.end_sent = self.socket.shutdown(Shutdown::Write).is_ok();
    }

    /// Checks the socket for an error and reads the size of its send queue, without reading input.
    pub(crate) fn probe<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<Probe> {
        // Read the size before checking for errors. On some systems a reset empties the send queue,
        // and in the other order a reset in between would look like delivery.
        let send_queue = self.send_queue();
        self.flush(el).or_else(|error| if is_retryable(&error) { Ok(()) } else { Err(error) })?;
        // Ignore the error of a TCP socket that still has its peer: it can only be transient, such
        // as one from ICMP.
        let no_peer = if self.is_unix { None } else { self.socket.peer_addr().err() };
        let disconnected = no_peer.as_ref().is_some_and(|error| {
            !sys::means_shut_down(error) || sys::has_closed(&self.socket) == Some(true)
        });
        if (self.is_unix || no_peer.is_some())
            && let Some(error) = self.socket.take_error()?
        {
            return Err(error);
        }
        if disconnected && self.send_queue() > 0 {
            return Err(io::Error::from_raw_os_error(libc::ECONNRESET));
        }
        let refuses = || {
            let sent = self.socket.send_with_flags(&[], libc::MSG_NOSIGNAL);
            sent.is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
        };
        Ok(Probe { send_queue, hung_up: self.is_unix && !self.end_sent && refuses() })
    }

    fn send_queue(&self) -> usize {
        // Linux counts the FIN as one byte of the send queue, and the peer acknowledges it last.
        let end = cfg!(target_os = "linux") && self.end_sent && !self.is_unix;
        sys::send_queue(&self.socket).saturating_sub(end.into())
    }

    fn held_by_backend<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        self.completions(el).map_or(0, |socket| socket.unsent())
    }

    /// How many of the bytes that `send` took have not reached the peer's system.
    pub(crate) fn undelivered<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        self.held_by_backend(el) + if self.is_unix { 0 } else { self.send_queue() }
    }

    /// Whether a reset may have emptied the send queue. Linux and macOS keep its size after a
    /// reset.
    pub(super) fn has_lost_send_queue(&self) -> bool {
        let is_emptied = !cfg!(any(target_os = "linux", target_vendor = "apple")) && !self.is_unix;
        is_emptied && self.socket.peer_addr().is_err_and(|error| !sys::means_shut_down(&error))
    }
}

/// Chooses whether closing the socket sends a reset, with a zero `SO_LINGER`. The choice holds for
/// every process that shares the socket.
pub(super) fn set_reset(socket: &Socket, reset: bool) {
    _ = socket.set_linger(reset.then_some(Duration::ZERO));
}

/// Removes a socket from the loop and closes it. If the backend refuses the removal, a timer
/// retries until it succeeds.
pub(super) fn discard<S, B: ApiState, T: 'static>(el: &mut EventLoop<S, B>, io: Io<T>) {
    const RETRY: Duration = Duration::from_millis(10);
    let gone = move |el: &mut EventLoop<S, B>| el.remove(io).is_ok() || !el.contains(io);
    if !gone(el) {
        _ = el.set_interest(io, Mask::NONE);
        el.add_timer(RETRY, move |el, _, _| if gone(el) { Next::Stop } else { Next::After(RETRY) });
    }
}
