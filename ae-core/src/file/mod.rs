//! File events. This module adds I/O objects to the loop, borrows them and removes them.

mod attached;
mod dispatch;
mod handler;
mod interest;
mod key;
mod table;

use std::ops::Index;
use std::os::fd::{AsFd, AsRawFd, RawFd};

pub use attached::Attached;
pub use key::{Event, Io};
pub(crate) use table::Files;

use crate::error::Cause;
use crate::{AddError, ApiState, Error, EventLoop, Result};

/// Why downcasting an object cannot fail: every key is made for the type of its object, and no two
/// objects share a serial.
const KEY_HAS_TYPE: &str = "a live key has its object's type";

/// # Descriptors
impl<S, B: ApiState> EventLoop<S, B> {
    /// Gives an I/O object to the loop, and returns its key. Nothing is watched until a handler is
    /// set with [`on_readable`](Self::on_readable) or [`on_writable`](Self::on_writable).
    ///
    /// **Make the object non-blocking first**, because readiness can be spurious. If the object has
    /// no method for that, use [`set_nonblocking`](crate::set_nonblocking).
    ///
    /// The loop lends the object only as `&T`, so the object cannot be closed while it is watched.
    /// Sockets, pipes and files can all be read and written through a shared reference. A child's
    /// pipes cannot, so convert them: `PipeReader::from(OwnedFd::from(stdout))`. Do not read
    /// through a buffer, as `Stdin` does: the loop cannot see data that waits in the buffer.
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
        // Box the object before asking for its descriptor, so that it does not move afterwards.
        let object = Box::new(object);
        let fd = object.as_fd().as_raw_fd();
        if let Err(error) = self.check_can_add(fd) {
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
        self.check_can_add(fd)?;
        // Check that the descriptor is open before growing the table, so that a bogus number cannot
        // cause a huge allocation.
        if fd as usize >= self.files.slots.capacity()
            // The `fcntl` of nix takes only a descriptor that is known to be open.
            // SAFETY: F_GETFD takes no argument and changes nothing.
            && unsafe { libc::fcntl(fd, libc::F_GETFD) } < 0
        {
            return Err(Error::system("add", Some(fd), std::io::Error::last_os_error()));
        }
        let serial = self.serials.take();
        self.files.insert(fd, serial, Box::new(()));
        Ok(Io::new(fd, serial))
    }

    fn check_can_add(&self, fd: RawFd) -> Result<()> {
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

    /// Borrows the object. `el[io]` does the same, but panics on a stale key.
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

    /// Whether the key's object is still in this loop.
    pub fn contains<T>(&self, io: Io<T>) -> bool {
        self.files.slots.get(io.fd as usize).is_some_and(|file| file.serial == io.serial)
    }

    /// How many descriptors are in the loop, watched or not.
    pub fn io_count(&self) -> usize {
        self.files.len
    }

    /// Stops watching the object, drops its handlers and returns the object. Drop the object to
    /// close its descriptor.
    ///
    /// On return the kernel holds no reference to the descriptor for the loop, and none of the
    /// descriptor's events is delivered any more, even in the current turn.
    ///
    /// # Errors
    ///
    /// If the key is stale, or the backend refuses.
    pub fn remove<T: 'static>(&mut self, io: Io<T>) -> Result<T> {
        self.files.get(io)?;
        let object = self.files.remove(&mut self.backend, io.fd)?.object;
        Ok(*object.and_then(|object| object.downcast().ok()).expect(KEY_HAS_TYPE))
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
