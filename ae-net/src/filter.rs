//! The layer between a connection and its socket, such as TLS.

use std::any::Any;
use std::io::{self, IoSlice, Read, Write};

/// Turns a connection's bytes into those on its socket and back, as TLS does.
///
/// [`Service::filter`](crate::Service::filter) gives each connection its own filter. The callbacks
/// and calls then carry the plain bytes, and keep every rule of connections. `ae-tls` is built on
/// this trait.
///
/// `socket` is non-blocking. A method returns the socket's errors, including
/// [`WouldBlock`](io::ErrorKind::WouldBlock), after which it is called again when the socket is
/// ready. Any other error ends the connection. Output is written only in [`flush`](Self::flush), so
/// that none overtakes the before-sleep hooks.
///
/// ```
/// use std::collections::VecDeque;
/// use std::io::{self, IoSlice, Read, Write};
///
/// /// Inverts every bit.
/// #[derive(Default)]
/// struct Invert(VecDeque<u8>);
///
/// impl ae_net::Filter for Invert {
///     fn read(&mut self, socket: &mut dyn Read, plain: &mut [u8]) -> io::Result<usize> {
///         let count = socket.read(plain)?;
///         plain[..count].iter_mut().for_each(|byte| *byte = !*byte);
///         Ok(count)
///     }
///
///     fn write(&mut self, plain: &[IoSlice<'_>]) -> io::Result<usize> {
///         self.0.extend(plain[0].iter().map(|byte| !byte));
///         Ok(plain[0].len())
///     }
///
///     fn has_output(&self) -> bool {
///         !self.0.is_empty()
///     }
///
///     fn flush(&mut self, socket: &mut dyn Write) -> io::Result<()> {
///         while self.has_output() {
///             let count = socket.write(self.0.as_slices().0)?;
///             self.0.drain(..count);
///         }
///         Ok(())
///     }
/// }
///
/// # use ae_net::Net;
/// # let el = ae_auto::EventLoop::<()>::new()?;
/// let service = el.service().filter(|_host| Ok(Invert::default()));
/// # Ok::<(), std::io::Error>(())
/// ```
pub trait Filter: Any {
    /// Continues the handshake, and succeeds once the handshake is complete. It is called when the
    /// socket has connected and whenever the socket has input. `on_open` follows its success. By
    /// default there is no handshake.
    fn handshake(&mut self, socket: &mut dyn Read) -> io::Result<()> {
        let _ = socket;
        Ok(())
    }

    /// Puts the next input in `plain`, and returns the number of bytes, or 0 at a clean end.
    ///
    /// It fails with `WouldBlock` only if `socket` did, and with
    /// [`UnexpectedEof`](io::ErrorKind::UnexpectedEof) if the stream was cut short.
    fn read(&mut self, socket: &mut dyn Read, plain: &mut [u8]) -> io::Result<usize>;

    /// Takes at least one byte from the front of `plain`, and returns how many. No slice is empty,
    /// and together they have at most 64 KiB. No more is offered until a flush has succeeded.
    fn write(&mut self, plain: &[IoSlice<'_>]) -> io::Result<usize>;

    /// Called when the output is complete and no more follows. A flush comes next. It is not called
    /// if output was dropped, but it can be called during the handshake. By default it does
    /// nothing.
    fn end(&mut self) {}

    /// Whether [`flush`](Self::flush) has anything to write.
    fn has_output(&self) -> bool;

    /// Writes all that the filter has for the peer.
    fn flush(&mut self, socket: &mut dyn Write) -> io::Result<()>;
}
