//! Setting handlers, and switching their directions on and off.

use super::handler::erase;
use crate::error::Cause;
use crate::{ApiState, Error, Event, EventLoop, Io, Mask, Result};

/// # File handlers and interest
impl<S, B: ApiState> EventLoop<S, B> {
    /// Sets or replaces the read handler, and watches for readability.
    ///
    /// The handler is called in every turn for as long as there is something to read, which
    /// includes the end of the stream and an error. The write handler is not affected.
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
    /// The handler is called in every turn for as long as there is room to write, so
    /// [`disable`](Self::disable) it while there is nothing to write. The read handler is not
    /// affected.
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
        let wanted = self.files.get(io)?.wanted | mask;
        let directions = mask & Mask::BOTH;
        if directions.is_empty() {
            return Err(Error::new(Cause::NoDirection(io.fd)));
        }
        self.files.set_wanted(&mut self.backend, io.fd, wanted)?;
        self.files.set_handler(io.fd, directions, erase(handler));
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
    /// The change takes effect at once and allocates nothing. Changes to a watched descriptor are
    /// batched: the kernel gets only the net change, just before the next poll.
    ///
    /// # Errors
    ///
    /// If the key is stale, a direction has no handler, or the backend refuses a descriptor that it
    /// was not watching.
    #[inline]
    pub fn set_interest<T>(&mut self, io: Io<T>, mask: Mask) -> Result<()> {
        let handler_masks = self.files.get(io)?.handler_masks;
        let missing = (mask & Mask::BOTH) - handler_masks[0] - handler_masks[1];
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
