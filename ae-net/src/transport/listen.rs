//! The calls on a real listening socket.

use std::fs::Permissions;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use ae_core::backend::above_stdio;
use socket2::{Domain, SockAddr, Socket, Type};

use super::sys::{is_abandoned, is_listening, new_socket};
use crate::Address;
use crate::limits::Limits;

/// The backlog that `listen` asks for. The kernel lowers it to the most that it allows.
pub(crate) const BACKLOG: i32 = 65_535;

/// macOS's accept takes the client from the backlog before it allocates a descriptor, and closes the
/// client if that fails. Tests set this when they imitate macOS.
pub static ACCEPT_CAN_LOSE_A_CLIENT: AtomicBool = AtomicBool::new(cfg!(target_vendor = "apple"));

pub(super) fn listen(address: &Address, limits: &Limits) -> io::Result<Socket> {
    let socket = bind(address, limits)?;
    socket.listen(BACKLOG).map(|()| socket)
}

/// Checks that the program's `socket` is listening, and makes it non-blocking and close-on-exec.
pub(super) fn adopt(socket: OwnedFd) -> io::Result<Socket> {
    // Move the socket off descriptors 0 to 2, because inetd passes it as standard input.
    let socket = Socket::from(above_stdio(socket)?);
    if !socket.r#type().is_ok_and(|kind| kind == Type::STREAM) || !is_listening(&socket) {
        let message = "only a stream socket that is listening can be adopted as a listener";
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    socket.set_nonblocking(true)?;
    socket.set_cloexec(true).map(|()| socket)
}

pub(super) fn accept(listener: &Socket) -> io::Result<Socket> {
    if ACCEPT_CAN_LOSE_A_CLIENT.load(Ordering::Relaxed) {
        check_free_descriptor()?;
    }
    accept_nonblocking(listener)
}

fn bind(address: &Address, limits: &Limits) -> io::Result<Socket> {
    let target = address.to_system()?;
    if limits.unix_mode.is_some() && target.as_abstract_namespace().is_some() {
        let message = "an abstract name has no file for `unix_mode` to protect";
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    let socket = new_unbound_socket(&target, limits)?;
    if let Address::Unix(path) = address {
        remove_if_abandoned(path, &target)?;
    }
    socket.bind(&target)?;
    // Setting the mode after the bind is safe, because no client can connect before `listen`.
    if let (Address::Unix(path), Some(mode)) = (address, limits.unix_mode) {
        std::fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    Ok(socket)
}

fn new_unbound_socket(address: &SockAddr, limits: &Limits) -> io::Result<Socket> {
    let socket = new_socket(address)?;
    if !address.is_unix() {
        socket.set_reuse_address(true)?;
        if limits.reuse_port {
            share_port(&socket)?;
        }
        // Accepted sockets inherit `TCP_NODELAY` from the listener.
        socket.set_tcp_nodelay(limits.nodelay)?;
    }
    if address.is_ipv6() {
        // The default of `IPV6_V6ONLY` differs between systems, and OpenBSD cannot switch it off.
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

#[cfg(not(any(target_os = "illumos", target_os = "solaris")))]
fn share_port(socket: &Socket) -> io::Result<()> {
    socket.set_reuse_port(true)
}

#[cfg(any(target_os = "illumos", target_os = "solaris"))]
fn share_port(_: &Socket) -> io::Result<()> {
    let message = "`reuse_port` is not supported on this system: give the port one listener";
    Err(io::Error::new(io::ErrorKind::Unsupported, message))
}

/// Removes a Unix socket's file if no socket is bound to it. The file outlives its server, and
/// would keep the next server from binding.
fn remove_if_abandoned(path: &Path, address: &SockAddr) -> io::Result<()> {
    if !path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket()) {
        return Ok(());
    }
    if is_abandoned(address)? {
        // Another server that is starting may have removed the file first.
        let gone = |e: io::Error| if e.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(e) };
        std::fs::remove_file(path).or_else(gone)?;
    }
    Ok(())
}

/// Fails if no descriptor is free for a client.
fn check_free_descriptor() -> io::Result<()> {
    // A duplicate costs less, but only a new socket also tests the system-wide limit on files.
    match Socket::new_raw(Domain::UNIX, Type::DGRAM, None) {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

#[cfg(not(target_vendor = "apple"))]
fn accept_nonblocking(listener: &Socket) -> io::Result<Socket> {
    Ok(listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)?.0)
}

/// macOS has no `accept4`. socket2's `accept` sets close-on-exec.
#[cfg(target_vendor = "apple")]
fn accept_nonblocking(listener: &Socket) -> io::Result<Socket> {
    let (socket, _) = listener.accept()?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}
