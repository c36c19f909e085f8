//! The reason that `on_close` is given.

use std::{fmt, io};

/// Why a connection closed.
#[derive(Debug)]
#[non_exhaustive]
pub enum Reason {
    /// [`close`](crate::Net::close) was called, and the peer could read all output.
    Closed,
    /// The peer finished sending, and the peer could read all output.
    PeerClosed,
    /// [`shutdown`](crate::Net::shutdown) was called, and the peer could read all output.
    Shutdown,
    /// [`abort`](crate::Net::abort) was called.
    Aborted,
    /// The connection was closing, and the peer did not take the output in time.
    CloseTimeout,
    /// See [`Service::idle_timeout`](crate::Service::idle_timeout).
    IdleTimeout,
    /// See [`Service::read_timeout`](crate::Service::read_timeout).
    ReadTimeout,
    /// See [`Service::max_input`](crate::Service::max_input).
    InputLimit,
    /// See [`Service::max_output`](crate::Service::max_output).
    OutputLimit,
    /// The connection never opened. A timeout has the kind [`io::ErrorKind::TimedOut`].
    ConnectFailed(io::Error),
    /// A read or a write failed, most often because the peer reset the connection.
    Error(io::Error),
    /// The connection never opened, because the handshake of its [filter](crate::Service::filter),
    /// such as TLS, failed. A timeout has the kind [`io::ErrorKind::TimedOut`].
    HandshakeFailed(io::Error),
    /// The loop reached its [memory budget](crate::Net::set_memory_budget), and this connection held
    /// the most.
    MemoryLimit,
    /// [`detach`](crate::Net::detach) was called. The socket is still open, and the peer has seen nothing.
    Detached,
}

impl Reason {
    /// Whether all output reached the peer's system before the close, so that the peer could read
    /// it. Only a reply can show that the peer did read it.
    pub fn is_clean(&self) -> bool {
        matches!(self, Reason::Closed | Reason::PeerClosed | Reason::Shutdown)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Reason::Closed => "closed",
            Reason::PeerClosed => "closed by the peer",
            Reason::Shutdown => "closed by a shutdown",
            Reason::Aborted => "aborted",
            Reason::CloseTimeout => "the peer did not take the remaining output in time",
            Reason::IdleTimeout => "idle for longer than `idle_timeout`",
            Reason::ReadTimeout => "nothing received for longer than `read_timeout`",
            Reason::InputLimit => "closed for more unconsumed input than `max_input`",
            Reason::OutputLimit => "closed for more unsent output than `max_output`",
            Reason::MemoryLimit => "closed for holding the most when the memory budget was used up",
            Reason::Detached => "detached from the loop",
            Reason::ConnectFailed(error) => return write!(f, "cannot connect: {error}"),
            Reason::HandshakeFailed(error) => return write!(f, "the handshake failed: {error}"),
            Reason::Error(error) => return error.fmt(f),
        })
    }
}

/// A client can return the reason from `main`. The message includes that of any I/O error.
impl std::error::Error for Reason {}
