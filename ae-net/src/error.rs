//! The errors that calls on a connection give, and the system's errors that are no failure.

use std::io::{Error, ErrorKind};

use crate::Reason;

#[cold]
pub(crate) fn stale() -> Error {
    Error::new(ErrorKind::NotConnected, "the connection has closed, or belongs to another loop")
}

#[cold]
pub(crate) fn failed() -> Error {
    Error::new(ErrorKind::NotConnected, "the connection has failed, and `on_close` will say why")
}

#[cold]
pub(crate) fn closing() -> Error {
    Error::new(ErrorKind::BrokenPipe, "cannot write to a connection after `close` or `close_write`")
}

#[cold]
pub(crate) fn over_the_limit() -> Error {
    Error::new(ErrorKind::QuotaExceeded, Reason::OutputLimit.to_string())
}

pub(crate) fn try_later(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// Whether the kernel had no memory for the call.
pub(crate) fn is_shortage(error: &Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM))
}
