//! The calls on a simulated socket.

use std::cell::{Cell, RefCell, RefMut};
use std::io::{self, IoSlice};
use std::rc::Rc;
use std::time::Duration;

use ae_core::Mask;

use super::kernel::{Id, Kernel, Listening};
use super::stream::{Fin, Peer, Phase, Stream};
use crate::Address;
use crate::limits::Limits;

/// The longest send that a simulated backend with completions holds until its next poll.
const MAX_HELD: usize = 8 << 10;

/// A non-blocking socket of a simulated network. Dropping it closes it.
pub struct Socket {
    pub(super) kernel: Rc<RefCell<Kernel>>,
    pub(super) id: Id,
    /// Whether the socket is the loop's, whose calls can fail at random. A test's own cannot.
    pub(super) is_the_loops: bool,
    /// The transport's own count of the input before its mark.
    pub(crate) mark: Cell<i32>,
}

/// The calls that the peers of the project's own simulation make too.
impl Socket {
    pub(super) fn of(kernel: &Rc<RefCell<Kernel>>, id: Id, is_the_loops: bool) -> Socket {
        Socket { kernel: Rc::clone(kernel), id, is_the_loops, mark: Cell::new(-1) }
    }

    fn stream(&self) -> RefMut<'_, Stream> {
        RefMut::map(self.kernel.borrow_mut(), |kernel| kernel.stream(self.id))
    }

    /// Fails with one of `errnos`, as often as the network's rate of failures says.
    pub(crate) fn may_fail(&self, errnos: &[i32]) -> io::Result<()> {
        let Kernel { random, failure_rate, .. } = &mut *self.kernel.borrow_mut();
        match self.is_the_loops && random.chance(*failure_rate) {
            true => Err(io::Error::from_raw_os_error(
                errnos[random.below(errnos.len() as u64) as usize],
            )),
            false => Ok(()),
        }
    }

    /// Takes the next client of a listener.
    pub fn accept(&self) -> io::Result<Socket> {
        self.may_fail(&[libc::EMFILE, libc::ENOBUFS, libc::ECONNABORTED, libc::EINTR])?;
        let mut kernel = self.kernel.borrow_mut();
        if kernel.has_no_descriptors && self.is_the_loops {
            return Err(io::Error::from_raw_os_error(libc::EMFILE));
        }
        let id = kernel.listeners.get_mut(&self.id).and_then(|listener| listener.queue.pop_front());
        let id = id.ok_or(io::ErrorKind::WouldBlock)?;
        Ok(Socket::of(&self.kernel, id, self.is_the_loops))
    }

    /// Reads, as `recv` does.
    pub fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.may_fail(&[libc::EINTR])?;
        self.stream().receive(buffer)
    }

    /// Writes, as `sendmsg` does. With `at_once` no backend holds the bytes until its next poll.
    pub fn send(&self, slices: &[IoSlice<'_>], at_once: bool) -> io::Result<usize> {
        let is_small = slices.iter().map(|slice| slice.len()).sum::<usize>() <= MAX_HELD;
        let hold = self.kernel.borrow().has_completions && self.is_the_loops && is_small;
        self.may_fail(&[libc::ENOBUFS, libc::ENOMEM, libc::EINTR])?;
        self.kernel.borrow_mut().pass_on_locally(self.id);
        let sent = self.stream().send(slices, hold && !at_once);
        self.kernel.borrow_mut().pass_on_locally(self.id);
        sent
    }

    /// Ends the output, as `shutdown` does.
    pub fn send_end(&self) {
        if self.stream().fin == Fin::None {
            self.stream().fin = Fin::Queued;
        }
        self.kernel.borrow_mut().pass_on_locally(self.id);
    }

    /// Makes the close a reset, as a zero `SO_LINGER` does.
    pub fn reset_on_close(&self) {
        self.stream().resets_on_close = true;
    }

    /// How many bytes, and ends of the stream, the peer's system has not acknowledged.
    pub fn unacknowledged(&self) -> (usize, bool) {
        let stream = self.stream();
        (stream.send_queue.len(), stream.fin == Fin::Queued && !stream.is_unix())
    }

    /// Like [`unacknowledged`](Self::unacknowledged), for the socket at the other end.
    pub fn incoming(&self) -> Option<(usize, bool)> {
        let Peer::Socket(id) = self.stream().peer else { return None };
        let kernel = &mut *self.kernel.borrow_mut();
        let other = kernel.streams.get(&id)?;
        Some((other.send_queue.len(), other.fin != Fin::None))
    }

    /// How many bytes have arrived and not been read.
    pub fn unread(&self) -> usize {
        self.stream().receive_queue.len()
    }

    /// Whether the peer's end of the stream has arrived.
    pub fn has_received_end(&self) -> bool {
        self.stream().peer_has_ended
    }

    /// Whether a connect has succeeded.
    pub fn has_connected(&self) -> bool {
        !matches!(self.stream().peer, Peer::None)
    }

    /// Lets no packet through in either direction from now on.
    pub fn vanish(&self) {
        self.kernel.borrow_mut().cut(self.id);
    }
}

/// The calls that only the transport makes.
impl Socket {
    pub(super) fn listen(
        kernel: &Rc<RefCell<Kernel>>,
        address: &Address,
        backlog: usize,
        limits: &Limits,
    ) -> io::Result<Socket> {
        let Limits { keepalive, reuse_port, .. } = *limits;
        let (address, queue) = (address.clone(), Default::default());
        let id = kernel.borrow_mut().listen(Listening {
            address,
            backlog,
            queue,
            keepalive,
            reuse_port,
        })?;
        Ok(Socket::of(kernel, id, true))
    }

    pub(super) fn new(kernel: &Rc<RefCell<Kernel>>, target: &Address, limits: &Limits) -> Socket {
        let id = kernel.borrow_mut().socket_for(target);
        kernel.borrow_mut().stream(id).keepalive = limits.keepalive;
        Socket::of(kernel, id, true)
    }

    /// Starts the connect, and returns false if a Unix server's backlog is full.
    pub(crate) fn connect(&self) -> bool {
        !self.is_unix() || self.kernel.borrow_mut().reach_listener(self.id)
    }

    pub(crate) fn is_unix(&self) -> bool {
        self.local_address().tcp().is_none()
    }

    pub(crate) fn take_error(&self) -> io::Result<()> {
        self.stream().take_error()
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.kernel.borrow().ready(self.id).contains(Mask::READABLE)
    }

    pub(crate) fn flush(&self) -> io::Result<()> {
        self.stream().flush()
    }

    pub(crate) fn has_sent_end(&self) -> bool {
        self.kernel.borrow().streams.get(&self.id).is_some_and(|stream| stream.fin != Fin::None)
    }

    /// The size of the send queue. For a Unix socket it is what the peer has yet to read.
    pub(crate) fn send_queue(&self) -> usize {
        let kernel = self.kernel.borrow();
        let stream = &kernel.streams[&self.id];
        let unread = kernel.peer_of(stream).map_or(0, |peer| peer.receive_queue.len());
        if stream.is_unix() { unread } else { stream.send_queue.len() }
    }

    pub(crate) fn buffer_size(&self) -> usize {
        self.kernel.borrow().capacity
    }

    pub(crate) fn set_keepalive(&self, idle: Option<Duration>) {
        self.stream().keepalive = idle;
    }

    pub(crate) fn take_held(&self) -> io::Result<Vec<u8>> {
        match self.flush() {
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => Err(error),
            _ => Ok(std::mem::take(&mut self.stream().held).into()),
        }
    }

    pub(crate) fn held_by_backend(&self) -> usize {
        self.stream().held.len()
    }

    /// How many of the bytes that were sent have not reached the peer's system.
    pub(crate) fn undelivered(&self) -> usize {
        let stream = self.stream();
        stream.held.len() + stream.send_queue.len()
    }

    /// Whether the connection has been reset or has timed out, or a Unix peer has closed.
    pub(crate) fn is_broken(&self) -> bool {
        self.stream().phase == Phase::Broken
    }

    /// For how long the peer has answered none of the packets that it was sent.
    pub(crate) fn unanswered_for(&self, now: ae_core::Time) -> Duration {
        let stream = self.stream();
        let is_sending = !stream.send_queue.is_empty() || stream.fin == Fin::Queued;
        stream.cut_since.filter(|_| is_sending).map_or(Duration::ZERO, |since| now - since)
    }

    pub(crate) fn local_address(&self) -> Address {
        let kernel = self.kernel.borrow();
        let of_listener = kernel.listeners.get(&self.id).map(|listener| &listener.address);
        of_listener.unwrap_or_else(|| &kernel.streams[&self.id].local).clone()
    }

    pub(crate) fn peer_address(&self) -> io::Result<Address> {
        let stream = self.stream();
        match stream.phase == Phase::Connecting || stream.is_disconnected() && !stream.is_unix() {
            true => Err(io::Error::from_raw_os_error(libc::ENOTCONN)),
            false => Ok(stream.remote.clone()),
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.kernel.borrow_mut().close(self.id, false);
    }
}

impl std::fmt::Debug for Socket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Socket({})", self.local_address())
    }
}
