//! The errors that calls on a connection return, and tests that classify the system's errors.

use std::fs::Metadata;
use std::io::{Error, ErrorKind};
use std::ops::Range;

use crate::Reason;

#[cold]
pub(crate) fn stale() -> Error {
    Error::new(ErrorKind::NotConnected, "the connection has closed, or belongs to another loop")
}

#[cold]
pub(crate) fn stale_listener() -> Error {
    Error::new(ErrorKind::NotFound, "the listener has been closed, or belongs to another loop")
}

#[cold]
pub(crate) fn no_socket() -> Error {
    Error::new(
        ErrorKind::NotConnected,
        "the socket is simulated, or the connection has yet to find its address",
    )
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

#[cold]
pub(crate) fn bad_range(file: &Metadata, range: Range<u64>) -> Error {
    let message = match file.is_file() {
        true => format!("cannot send bytes {range:?} of a file that has {}", file.len()),
        false => "only a regular file can be sent".into(),
    };
    Error::new(ErrorKind::InvalidInput, message)
}

#[cold]
pub(crate) fn cannot_relay() -> Error {
    let message = "a relay needs two different connections that are not relayed or closing";
    Error::new(ErrorKind::InvalidInput, message)
}

/// Whether an error of `sendfile` or `splice` comes from the socket, and not from the file, the
/// pipe or a lack of support for the call.
pub(crate) fn is_socket_error(error: &Error) -> bool {
    use ErrorKind::*;
    let broke =
        matches!(error.kind(), BrokenPipe | ConnectionReset | ConnectionAborted | NotConnected);
    let lost = matches!(error.kind(), TimedOut | HostUnreachable | NetworkUnreachable);
    broke || lost || is_retryable(error) || is_out_of_memory(error)
}

pub(crate) fn is_retryable(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// Whether the kernel had no memory for the call.
pub(crate) fn is_out_of_memory(error: &Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM))
}
