//! The calls on a real socket, made directly or through the backend's completions.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::ops::Deref;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Io, Mask, Next};
use socket2::Socket;

use super::{sys, zero_copy};
use crate::Conn;
use crate::error::{is_out_of_memory, is_retryable, is_socket_error};
use crate::machine::Probe;
use crate::memory::{Pipe, Pool};

/// What the loop owns for a socket.
pub(crate) struct Watched {
    socket: Socket,
    pub(super) key: Cell<Conn>,
}

impl Deref for Watched {
    type Target = Socket;

    fn deref(&self) -> &Socket {
        &self.socket
    }
}

impl From<Watched> for OwnedFd {
    fn from(watched: Watched) -> OwnedFd {
        watched.socket.into()
    }
}

impl AsFd for Watched {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// A non-blocking socket that is in the loop.
pub(crate) struct SocketWire {
    /// The loop has the other reference, so the socket is open for as long as it can be watched.
    pub(super) socket: Rc<Watched>,
    pub(super) io: Io<Rc<Watched>>,
    pub(super) is_unix: bool,
    /// Whether the backend does the reads and writes, with completions.
    attached: bool,
    pub(super) end_sent: bool,
    /// Whether this process took the socket over from its parent, which may ask for a reset when it
    /// drops its copy of the loop.
    pub(super) is_inherited: Cell<bool>,
    pub(super) mark: Cell<i32>,
}

impl SocketWire {
    /// Puts a socket in the loop, without watching it.
    pub(super) fn new<S, B: ApiState>(
        el: &mut EventLoop<S, B>,
        socket: Socket,
        is_unix: bool,
    ) -> io::Result<Self> {
        let socket = Rc::new(Watched { socket, key: Cell::new(Conn::NONE) });
        let io = el.add(Rc::clone(&socket)).map_err(|refusal| refusal.into_parts().0)?;
        Ok(SocketWire {
            socket,
            io,
            is_unix,
            attached: false,
            end_sent: false,
            is_inherited: Cell::new(false),
            mark: Cell::new(-1),
        })
    }

    /// Like [`new`](Self::new), for a socket that carries a stream.
    pub(super) fn stream<S, B: ApiState>(
        el: &mut EventLoop<S, B>,
        socket: Socket,
        is_unix: bool,
    ) -> io::Result<Self> {
        let mut wire = SocketWire::new(el, socket, is_unix)?;
        wire.attached = el.attach(wire.io)?;
        Ok(wire)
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
            None => (&**self.socket).read(buffer),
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
        // macOS and illumos may not let a reset be taken back after the shutdown.
        self.cancel_inherited_reset();
        self.end_sent = self.socket.shutdown(Shutdown::Write).is_ok();
    }

    /// Checks the socket for an error and reads the size of its send queue, without reading input.
    pub(crate) fn probe<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> io::Result<Probe> {
        // Read the size before checking for errors. On some systems a reset empties the send queue,
        // and in the other order a reset in between would look like delivery.
        let (send_queue, in_backend) = (self.send_queue(), self.held_by_backend(el));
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
        let is_waiting = !self.is_unix && (send_queue > 0 || self.end_sent);
        let unanswered_for =
            if is_waiting { sys::unanswered_for(&self.socket) } else { Duration::ZERO };
        let is_below_limit = || self.socket.send_buffer_size().is_ok_and(|size| send_queue < size);
        Ok(Probe {
            send_queue,
            has_room: self.is_unix && (send_queue == 0 || is_below_limit()),
            in_backend,
            hung_up: self.is_unix && !self.end_sent && refuses(),
            unanswered_for,
        })
    }

    fn cancel_inherited_reset(&self) {
        if self.is_inherited.take() {
            set_reset(&self.socket, false);
        }
    }

    fn send_queue(&self) -> usize {
        // Linux counts the FIN as one byte of the send queue, and the peer acknowledges it last.
        let end = cfg!(target_os = "linux") && self.end_sent && !self.is_unix;
        sys::send_queue(&self.socket).saturating_sub(end.into())
    }

    /// How many bytes of input the backend has received ahead.
    pub(super) fn received_ahead<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) -> usize {
        self.completions(el).map_or(0, |socket| socket.unread())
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

impl Drop for SocketWire {
    fn drop(&mut self) {
        self.cancel_inherited_reset();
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
