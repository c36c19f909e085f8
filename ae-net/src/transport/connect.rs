//! Making a connect, and finding out how it went.

use std::io;
use std::time::Duration;

use ae_core::Mask;
use socket2::{SockAddr, Socket};

use super::sys::is_abandoned;

/// Whether a Unix server's full backlog gives `ECONNREFUSED`, as if nobody were listening.
const FULL_BACKLOG_REFUSES: bool = !cfg!(any(target_os = "linux", target_os = "android"));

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
    connect(socket, target, FULL_BACKLOG_REFUSES)
}

fn connect(socket: &Socket, target: &SockAddr, full_backlog_refuses: bool) -> Progress {
    // Without a descriptor to find out with, the next try will tell.
    let server_is_there = || target.is_unix() && !is_abandoned(target).unwrap_or(false);
    match socket.connect(target) {
        Ok(()) => Progress::Pending,
        Err(error) => match error.raw_os_error() {
            Some(libc::EINPROGRESS | libc::EINTR) => Progress::Pending,
            Some(libc::EAGAIN) if target.is_unix() => Progress::Backlogged,
            Some(libc::ECONNREFUSED) if full_backlog_refuses && server_is_there() => {
                Progress::Backlogged
            }
            _ => Progress::Failed(error),
        },
    }
}

/// For a socket that was reported writable.
pub(crate) fn outcome(socket: &Socket) -> Progress {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::new_socket;

    /// A server that has yet to listen refuses on every system, just as a full backlog does on a BSD.
    #[test]
    fn a_refusal_is_final_only_if_the_unix_server_is_gone() {
        let path = std::env::temp_dir().join(format!("ae-net-refusal-{}", std::process::id()));
        let address = SockAddr::unix(&path).unwrap();
        let socket = || new_socket(&address).unwrap();
        let (server, client) = (socket(), socket());
        server.bind(&address).unwrap();
        let (on_linux, on_a_bsd) =
            (connect(&client, &address, false), connect(&client, &address, true));
        server.listen(1).unwrap();
        let with_room = connect(&client, &address, true);
        drop(server);
        let without_a_server = connect(&socket(), &address, true);
        std::fs::remove_file(path).unwrap();

        assert!(matches!(on_linux, Progress::Failed(_)));
        assert!(matches!(on_a_bsd, Progress::Backlogged));
        assert!(matches!(with_room, Progress::Pending));
        assert!(matches!(without_a_server, Progress::Failed(_)));
    }
}
