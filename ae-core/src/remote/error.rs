//! The error for a message that could not be sent.

use std::{fmt, io};

/// An error that returns the unsent message to the caller. `?` converts it to an [`io::Error`].
///
/// The error is `Sync` even if the message is not, so `?` can also convert it to a
/// `Box<dyn Error + Send + Sync>`.
pub struct SendError<T> {
    pub(super) reason: Reason,
    pub(super) message: T,
}

// SAFETY: no method accesses the message through `&SendError`, so threads never share a `&T`.
unsafe impl<T: Send> Sync for SendError<T> {}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    Full,
    OwnThread,
    Dropped,
    Forked,
}

impl<T> SendError<T> {
    /// Whether the channel had no room. A later try may work.
    pub fn is_full(&self) -> bool {
        matches!(self.reason, Reason::Full | Reason::OwnThread)
    }

    /// Whether there is no loop to send to: it was dropped, or this is a forked child that has not
    /// called `after_fork`.
    pub fn is_closed(&self) -> bool {
        !self.is_full()
    }

    /// The message, untouched.
    pub fn into_inner(self) -> T {
        self.message
    }
}

impl<T> fmt::Display for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.reason {
            Reason::Full => "the channel is full: try again later, or wait for room with `send`",
            Reason::OwnThread => {
                "the channel is full, and the loop's own thread cannot wait for room: try again \
                 in a later turn"
            }
            Reason::Dropped => "cannot reach the event loop: it has been dropped",
            Reason::Forked => {
                "cannot reach the event loop: it is the parent's until this child calls `after_fork`"
            }
        })
    }
}

impl<T> fmt::Debug for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl<T> std::error::Error for SendError<T> {}

impl<T> From<SendError<T>> for io::Error {
    fn from(SendError { reason, .. }: SendError<T>) -> io::Error {
        let error = SendError { reason, message: () };
        let full = error.is_full();
        io::Error::new(
            if full { io::ErrorKind::WouldBlock } else { io::ErrorKind::BrokenPipe },
            error,
        )
    }
}
