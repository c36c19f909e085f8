//! What passes from one stage of a connection's life to the next.

use std::os::fd::OwnedFd;

/// A connection that belongs to no loop. [`Net::detach`](crate::Net::detach) makes one, and
/// [`Net::adopt_detached`](crate::Net::adopt_detached) serves it again, on any thread. For another
/// process, send the three parts and put them together there.
#[derive(Debug)]
pub struct Detached {
    /// The socket, which is non-blocking.
    pub socket: OwnedFd,
    /// The bytes that were read from the socket, and not consumed.
    pub input: Vec<u8>,
    /// The bytes that were written, and not given to the socket.
    pub output: Vec<u8>,
}

/// What becomes of the input that `on_data` has not consumed when
/// [a filter begins](crate::Net::start_filter). It is never offered to `on_data` again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum EarlyInput {
    /// It fails the handshake. That is right for STARTTLS, whose client has to wait for the answer, so
    /// that anything behind the command has been put there by someone else.
    Refuse,
    /// It is the start of the handshake, as after a PROXY header.
    Handshake,
}
