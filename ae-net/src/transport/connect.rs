//! Starting a non-blocking connect, and finding out its result.

use std::io;

use ae_core::Mask;
use socket2::{SockAddr, Socket};

use super::sys::{is_abandoned, is_ready};

/// Whether a Unix server's full backlog gives `ECONNREFUSED`, as if nobody were listening.
const FULL_BACKLOG_REFUSES: bool = !cfg!(any(target_os = "linux", target_os = "android"));

pub(crate) enum Progress {
    /// The connect is under way, and the socket becomes writable when it has a result.
    Pending,
    /// A Unix server's backlog is full. Unlike TCP, the kernel does not try again by itself.
    Backlogged,
    /// The connect succeeded. There is an error if the connection has been reset since.
    Connected(Option<io::Error>),
    Failed(io::Error),
}

pub(super) fn start_connect(socket: &Socket, target: &SockAddr) -> Progress {
    connect(socket, target, FULL_BACKLOG_REFUSES)
}

fn connect(socket: &Socket, target: &SockAddr, full_backlog_refuses: bool) -> Progress {
    // If the check fails for lack of a descriptor, assume that the server is there and retry.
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

/// Returns the result of the connect on a socket that was reported writable.
pub(super) fn outcome(socket: &Socket) -> Progress {
    match socket.take_error() {
        // These two errors mean that the connection was made and then reset.
        Ok(Some(error)) if matches!(error.raw_os_error(), Some(libc::ECONNRESET | libc::EPIPE)) => {
            Progress::Connected(Some(error))
        }
        Ok(Some(error)) | Err(error) => Progress::Failed(error),
        Ok(None) => match socket.peer_addr() {
            // The socket connected to itself: nobody listens on the target port, and the kernel
            // picked that very port as the local one.
            Ok(peer) if is_own_address(socket, &peer) => {
                Progress::Failed(io::Error::from_raw_os_error(libc::ECONNREFUSED))
            }
            // Without a peer, either the readiness was spurious or the connection was made and has
            // ended already. Only in the second case is the socket really writable.
            Err(_) if !is_ready(socket, Mask::WRITABLE) => Progress::Pending,
            _ => Progress::Connected(None),
        },
    }
}

fn is_own_address(socket: &Socket, peer: &SockAddr) -> bool {
    !peer.is_unix() && socket.local_addr().is_ok_and(|own| own.as_socket() == peer.as_socket())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::transport::sys::new_socket;

    /// A server that has yet to listen stands in for a BSD's full backlog, because it refuses a
    /// connect on every system.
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
