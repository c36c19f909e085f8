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

#[cold]
pub(crate) fn shutting_down() -> Error {
    Error::new(
        ErrorKind::ConnectionAborted,
        "no listener or connection can begin until the shutdown is done",
    )
}

#[cold]
pub(crate) fn cannot_change(why: &str) -> Error {
    Error::new(ErrorKind::InvalidInput, format!("this is not possible for a connection that {why}"))
}

#[cold]
pub(crate) fn early_input() -> Error {
    Error::new(
        ErrorKind::InvalidData,
        "the peer sent plain text behind its request for a handshake",
    )
}

#[cold]
pub(crate) fn partner_failed() -> Error {
    Error::new(ErrorKind::ConnectionAborted, "the other side of the relay failed")
}

/// Whether `later` says why a connection failed better than the `first` error does. A broken pipe
/// only says that an earlier error was missed, and a reset often follows the peer's alert, which a
/// filter reports with an error of its own.
pub(crate) fn explains(later: &Error, first: &Error) -> bool {
    let is_alert = later.raw_os_error().is_none() && later.kind() != ErrorKind::UnexpectedEof;
    first.kind() == ErrorKind::BrokenPipe && later.raw_os_error().is_some()
        || first.raw_os_error().is_some() && is_alert && !is_retryable(later)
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

/// Whether an accept failed because of one client, so that the listener can go on. Linux's accept
/// also passes on a network error that was pending on the new socket.
pub(crate) fn concerns_one_client(error: &Error) -> bool {
    match error.raw_os_error() {
        Some(libc::ECONNABORTED | libc::EPROTO | libc::EINTR) => true,
        #[cfg(target_os = "linux")]
        Some(
            libc::ENETDOWN
            | libc::ENETUNREACH
            | libc::ENONET
            | libc::EHOSTDOWN
            | libc::EHOSTUNREACH
            | libc::ENOPROTOOPT
            | libc::EOPNOTSUPP,
        ) => true,
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shortage_rests_the_listener_and_a_lost_client_does_not() {
        let goes_on = |errno| concerns_one_client(&Error::from_raw_os_error(errno));
        assert!(goes_on(libc::ECONNABORTED));
        assert_eq!(goes_on(libc::EHOSTUNREACH), cfg!(target_os = "linux"));
        assert!(
            ![libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM].into_iter().any(goes_on)
        );
    }
}
