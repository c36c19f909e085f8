//! Making a connect, and finding out how it went.

use std::io;
use std::time::Duration;

use ae_core::Mask;
use socket2::{SockAddr, Socket};

pub(crate) enum Progress {
    /// The socket becomes writable when there is news.
    Pending,
    /// A Unix server's backlog is full. Unlike TCP, the kernel does not try again by itself.
    Backlogged,
    /// With an error if the connection has ended already.
    Connected(Option<io::Error>),
    Failed(io::Error),
}

pub(crate) fn start_connect(socket: &Socket, target: &SockAddr) -> Progress {
    match socket.connect(target) {
        Ok(()) => Progress::Pending,
        Err(error) => match error.raw_os_error() {
            Some(libc::EINPROGRESS | libc::EINTR) => Progress::Pending,
            Some(libc::EAGAIN) if target.is_unix() => Progress::Backlogged,
            _ => Progress::Failed(error),
        },
    }
}

/// For a socket that was reported writable.
pub(super) fn outcome(socket: &Socket) -> Progress {
    match socket.take_error() {
        // These two end a connection that was made.
        Ok(Some(error)) if matches!(error.raw_os_error(), Some(libc::ECONNRESET | libc::EPIPE)) => {
            Progress::Connected(Some(error))
        }
        Ok(Some(error)) | Err(error) => Progress::Failed(error),
        Ok(None) => match socket.peer_addr() {
            // The kernel picked the very port that nobody listens on, and the socket answered itself.
            Ok(peer) if is_own_address(socket, &peer) => {
                Progress::Failed(io::Error::from_raw_os_error(libc::ECONNREFUSED))
            }
            // Without a peer the readiness was spurious, unless the connection has come and gone.
            Err(_) if !is_writable(socket) => Progress::Pending,
            _ => Progress::Connected(None),
        },
    }
}

fn is_own_address(socket: &Socket, peer: &SockAddr) -> bool {
    !peer.is_unix() && socket.local_addr().is_ok_and(|own| own.as_socket() == peer.as_socket())
}

fn is_writable(socket: &Socket) -> bool {
    ae_core::wait(socket, Mask::WRITABLE, Some(Duration::ZERO)).is_ok_and(Mask::is_writable)
}
