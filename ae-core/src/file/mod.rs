//! File events: the calls that users make.

mod attached;
mod dispatch;
mod key;
mod table;

use std::marker::PhantomData;
use std::ops::Index;
use std::os::fd::{AsFd, AsRawFd, RawFd};

pub use attached::Attached;
pub use key::{Event, Io};
pub(crate) use table::Files;

use crate::error::Cause;
use crate::{AddError, ApiState, Error, EventLoop, Mask, Result};

/// Every key is made for the type of its object, and no two objects share a serial.
const KEY_HAS_TYPE: &str = "a live key has its object's type";

impl<S, B: ApiState> EventLoop<S, B> {
    /// Gives an I/O object to the loop, and returns its key. Nothing is watched until a handler is
    /// set with [`on_readable`](Self::on_readable) or [`on_writable`](Self::on_writable).
    ///
    /// **Make the object non-blocking first**, because readiness can be spurious. For one that has
    /// no method for that, there is [`set_nonblocking`](crate::set_nonblocking).
    ///
    /// The loop lends it only as `&T`, so it cannot be closed while it is watched. Sockets, pipes
    /// and files can all be read and written through a shared reference. A child's pipes cannot, so
    /// convert them: `PipeReader::from(OwnedFd::from(stdout))`.
    ///
    /// ```
    /// # use std::os::unix::net::UnixStream;
    /// # let mut el = ae_select::EventLoop::<()>::new()?;
    /// let (socket, _peer) = UnixStream::pair()?;
    /// socket.set_nonblocking(true)?;
    /// let key = el.add(socket)?;
    /// assert!(el[key].peer_addr()?.is_unnamed());
    /// let socket: UnixStream = el.remove(key)?;
    /// assert!(!el.contains(key));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the descriptor is out of range or in the loop already. The error holds the object.
    pub fn add<T: AsFd + 'static>(&mut self, object: T) -> Result<Io<T>, AddError<T>> {
        // Boxed first, so that the object stays where it was when it lent its descriptor.
        let object = Box::new(object);
        let fd = object.as_fd().as_raw_fd();
        if let Err(error) = self.admit(fd) {
            return Err(AddError { error, object: *object });
        }
        let serial = self.serials.take();
        self.files.insert(fd, serial, object);
        Ok(Io::new(fd, serial))
    }

    /// Like [`add`](Self::add), for a descriptor that the loop does not own and never closes.
    ///
    /// # Errors
    ///
    /// If the descriptor is out of range or in the loop already.
    ///
    /// # Safety
    ///
    /// `fd` must stay open until it is [removed](Self::remove) or the loop is dropped.
    pub unsafe fn add_raw(&mut self, fd: RawFd) -> Result<Io<()>> {
        self.admit(fd)?;
        // A wild number must not size the table.
        if fd as usize >= self.files.slots.capacity()
            // SAFETY: F_GETFD takes no argument and changes nothing.
            && unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0
        {
            return Err(Error::system("add", Some(fd), std::io::Error::last_os_error()));
        }
        let serial = self.serials.take();
        self.files.insert(fd, serial, Box::new(()));
        Ok(Io::new(fd, serial))
    }

    fn admit(&self, fd: RawFd) -> Result<()> {
        let capacity = self.backend.capacity();
        let cause = match usize::try_from(fd) {
            Err(_) => Cause::Negative(fd),
            Ok(n) if n >= self.set_size => Cause::AboveSetSize(fd, self.set_size),
            Ok(n) if n >= capacity => Cause::AboveCapacity(fd, capacity, self.backend.name()),
            Ok(_) if self.files.is_taken(fd) => Cause::AlreadyAdded(fd),
            Ok(_) => return Ok(()),
        };
        Err(Error::new(cause))
    }

    /// Lends the object. `el[io]` does the same, and panics on a stale key.
    ///
    /// # Errors
    ///
    /// If the key is stale.
    #[inline]
    #[doc(alias = "aeGetFileClientData")]
    pub fn get<T: 'static>(&self, io: Io<T>) -> Result<&T> {
        let object = self.files.get(io)?.object.as_deref();
        Ok(object.and_then(|object| object.downcast_ref()).expect(KEY_HAS_TYPE))
    }

    /// Whether the key is live.
    pub fn contains<T>(&self, io: Io<T>) -> bool {
        self.files.slots.get(io.fd as usize).is_some_and(|file| file.serial == io.serial)
    }

    /// How many descriptors are in the loop, watched or not.
    pub fn io_count(&self) -> usize {
        self.files.len
    }

    /// Stops watching the object, drops its handlers and gives it back. Drop it to close it.
    ///
    /// The kernel holds nothing of the descriptor on return, and none of its events is delivered
    /// any more, even in the turn under way.
    ///
    /// # Errors
    ///
    /// If the key is stale, or the backend refuses.
    pub fn remove<T: 'static>(&mut self, io: Io<T>) -> Result<T> {
        self.files.get(io)?;
        let object = self.files.remove(&mut self.backend, io.fd)?.object;
        Ok(*object.and_then(|object| object.downcast().ok()).expect(KEY_HAS_TYPE))
    }

    /// Sets or replaces the read handler, and watches for readability.
    ///
    /// It is called in every turn for as long as there is something to read, which includes the end
    /// of the stream and an error. The write handler is left as it is.
    ///
    /// ```
    /// # use std::os::unix::net::UnixStream;
    /// # use std::io::{ErrorKind, Read, Write};
    /// # let mut el = ae_select::EventLoop::<Vec<u8>>::new()?;
    /// # let (socket, mut peer) = UnixStream::pair()?;
    /// # socket.set_nonblocking(true)?;
    /// let socket = el.add(socket)?;
    /// el.on_readable(socket, |el, heard, event| {
    ///     let mut buffer = [0; 1024];
    ///     match (&el[event.io()]).read(&mut buffer) {
    ///         Ok(count @ 1..) => heard.extend(&buffer[..count]),
    ///         Err(error) if error.kind() == ErrorKind::WouldBlock => {}
    ///         Ok(0) | Err(_) => drop(el.remove(event.io())),
    ///     }
    /// })?;
    ///
    /// peer.write_all(b"hello")?;
    /// drop(peer);
    /// let mut heard = Vec::new();
    /// el.run_until_idle(&mut heard)?;
    /// assert_eq!(heard, b"hello");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the key is stale, or the backend refuses the descriptor.
    pub fn on_readable<T: 'static>(
        &mut self,
        io: Io<T>,
        handler: impl FnMut(&mut Self, &mut S, Event<T>) + 'static,
    ) -> Result<()> {
        self.on_ready(io, Mask::READABLE, handler)
    }

    /// Sets or replaces the write handler, and watches for writability.
    ///
    /// It is called in every turn for as long as there is room, so [`disable`](Self::disable) it
    /// while there is nothing to write. The read handler is left as it is.
    ///
    /// ```
    /// # use std::os::unix::net::UnixStream;
    /// # use ae_core::Mask;
    /// # use std::io::{ErrorKind, Write};
    /// # let mut el = ae_select::EventLoop::<Vec<u8>>::new()?;
    /// # let (socket, mut peer) = UnixStream::pair()?;
    /// # socket.set_nonblocking(true)?;
    /// let socket = el.add(socket)?;
    /// el.on_writable(socket, |el, unsent, event| {
    ///     match (&el[event.io()]).write(unsent) {
    ///         Ok(count) => drop(unsent.drain(..count)),
    ///         Err(error) if error.kind() == ErrorKind::WouldBlock => {}
    ///         Err(_) => unsent.clear(),
    ///     }
    ///     if unsent.is_empty() {
    ///         _ = el.disable(event.io(), Mask::WRITABLE); // `enable` it when there is more
    ///     }
    /// })?;
    ///
    /// el.run_until_idle(&mut b"hello".to_vec())?;
    /// el.remove(socket)?;
    /// assert_eq!(std::io::read_to_string(peer)?, "hello");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the key is stale, or the backend refuses the descriptor.
    pub fn on_writable<T: 'static>(
        &mut self,
        io: Io<T>,
        handler: impl FnMut(&mut Self, &mut S, Event<T>) + 'static,
    ) -> Result<()> {
        self.on_ready(io, Mask::WRITABLE, handler)
    }

    /// Sets or replaces the handler of the directions in `mask`, and adds `mask` to the interest.
    ///
    /// A handler for [`Mask::BOTH`] is called once per turn, with every direction that is ready.
    /// `mask` may include [`Mask::BARRIER`].
    ///
    /// # Errors
    ///
    /// If the key is stale, `mask` has no direction, or the backend refuses the descriptor.
    #[doc(alias = "aeCreateFileEvent")]
    pub fn on_ready<T: 'static>(
        &mut self,
        io: Io<T>,
        mask: Mask,
        handler: impl FnMut(&mut Self, &mut S, Event<T>) + 'static,
    ) -> Result<()> {
        self.set_handler::<T, true>(io, mask, handler)
    }

    /// [`on_readable`](Self::on_readable) for a handler that is not itself reported as slow.
    pub(crate) fn on_own_readable<T: 'static>(
        &mut self,
        io: Io<T>,
        handler: impl FnMut(&mut Self, &mut S, Event<T>) + 'static,
    ) -> Result<()> {
        self.set_handler::<T, false>(io, Mask::READABLE, handler)
    }

    fn set_handler<T: 'static, const NAMED: bool>(
        &mut self,
        io: Io<T>,
        mask: Mask,
        handler: impl FnMut(&mut Self, &mut S, Event<T>) + 'static,
    ) -> Result<()> {
        let wanted = self.files.get(io)?.wanted | mask;
        let directions = mask & Mask::BOTH;
        if directions.is_empty() {
            return Err(Error::new(Cause::NoDirection(io.fd)));
        }
        self.files.set_wanted(&mut self.backend, io.fd, wanted)?;
        let handler = Box::new(dispatch::Typed::<T, _, NAMED>(handler, PhantomData));
        self.files.set_handler(io.fd, directions, handler);
        Ok(())
    }

    /// Adds `mask` to the interest, with the handlers that were set before.
    ///
    /// # Errors
    ///
    /// As for [`set_interest`](Self::set_interest).
    #[inline]
    pub fn enable<T>(&mut self, io: Io<T>, mask: Mask) -> Result<()> {
        self.set_interest(io, self.interest(io)? | mask)
    }

    /// Takes `mask` out of the interest, and keeps the handlers for later. Taking out
    /// [`Mask::WRITABLE`] also clears the barrier.
    ///
    /// # Errors
    ///
    /// If the key is stale.
    #[inline]
    #[doc(alias = "aeDeleteFileEvent")]
    pub fn disable<T>(&mut self, io: Io<T>, mask: Mask) -> Result<()> {
        let barrier = if mask.is_writable() { Mask::BARRIER } else { Mask::NONE };
        self.set_interest(io, self.interest(io)? - mask - barrier)
    }

    /// Replaces the interest, with the handlers that were set before.
    ///
    /// It takes effect at once and allocates nothing. The kernel only hears of the net change, just
    /// before the next poll.
    ///
    /// # Errors
    ///
    /// If the key is stale, a direction has no handler, or the backend refuses a descriptor that it
    /// was not watching.
    #[inline]
    pub fn set_interest<T>(&mut self, io: Io<T>, mask: Mask) -> Result<()> {
        let serves = self.files.get(io)?.serves;
        let missing = (mask & Mask::BOTH) - serves[0] - serves[1];
        if !missing.is_empty() {
            return Err(Error::new(Cause::NoHandler(io.fd, missing)));
        }
        self.files.set_wanted(&mut self.backend, io.fd, mask)
    }

    /// The directions that are switched on, and the barrier.
    ///
    /// # Errors
    ///
    /// If the key is stale.
    #[inline]
    #[doc(alias = "aeGetFileEvents")]
    pub fn interest<T>(&self, io: Io<T>) -> Result<Mask> {
        Ok(self.files.get(io)?.wanted)
    }
}

/// [`EventLoop::get`] for a key that is known to be live, such as the one in a handler's event.
///
/// # Panics
///
/// If the key is stale.
impl<S, B: ApiState, T: 'static> Index<Io<T>> for EventLoop<S, B> {
    type Output = T;

    #[inline]
    #[track_caller]
    fn index(&self, io: Io<T>) -> &T {
        match self.get(io) {
            Ok(object) => object,
            Err(error) => panic!("{error}"),
        }
    }
}
