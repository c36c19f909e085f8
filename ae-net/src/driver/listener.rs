//! Opening and closing listeners.

use std::fs::Permissions;
use std::io;
use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::rc::Rc;

use ae_core::backend::above_stdio;
use ae_core::{ApiState, EventLoop, Io};
use socket2::{SockAddr, Socket, Type};

use super::accept::Acceptor;
use super::registry::{BoundService, Registry};
use crate::limits::Limits;
use crate::transport::{discard, is_abandoned, is_listening, new_socket};
use crate::{Address, resolve};

/// The backlog that `listen` asks for. The kernel lowers it to the most that it allows.
const BACKLOG: i32 = 65_535;

/// The key of a listening socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Listener(pub(crate) Io<Socket>);

pub(crate) fn listen<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Listener> {
    let limits = &service.policy.limits;
    let socket = match address.name()? {
        Some((host, port)) => {
            bind_any(resolve::look_up(&service.callbacks.chosen_resolver(), host, port)?, limits)?
        }
        None => bind(address, limits)?,
    };
    socket.listen(BACKLOG)?;
    let inherits_options = limits.keepalive.is_none();
    serve(el, socket, &service, inherits_options)
}

pub(crate) fn adopt<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    socket: OwnedFd,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Listener> {
    // Move the socket off descriptors 0 to 2, because inetd passes it as standard input.
    let socket = Socket::from(above_stdio(socket)?);
    if !socket.r#type().is_ok_and(|kind| kind == Type::STREAM) || !is_listening(&socket) {
        let message = "only a stream socket that is listening can be adopted as a listener";
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    socket.set_nonblocking(true)?;
    socket.set_cloexec(true)?;
    // Set the options on each accepted socket: clients that are in the backlog already would not
    // inherit an option that was set on the listener now.
    serve(el, socket, &service, false)
}

fn serve<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    socket: Socket,
    service: &BoundService<S, B>,
    inherits_options: bool,
) -> io::Result<Listener> {
    let is_unix = socket.local_addr()?.as_socket().is_none();
    let listener = Listener(el.add(socket)?);
    let mut acceptor = Acceptor::new(listener, service.for_listener(), is_unix, inherits_options);
    if let Err(error) = el.on_readable(listener.0, move |el, state, _| acceptor.accept(el, state)) {
        discard(el, listener.0);
        return Err(error.into());
    }
    service.registry.listeners.borrow_mut().insert(listener, None);
    Ok(listener)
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

/// Binds the first of `addresses` that this machine has. An address that is in use is an error and
/// is not skipped, or a second server would start beside the first on the other family.
fn bind_any(
    addresses: impl IntoIterator<Item = SocketAddr>,
    limits: &Limits,
) -> io::Result<Socket> {
    let mut bound = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in addresses {
        bound = bind(&address.into(), limits);
        let errno = bound.as_ref().err().and_then(io::Error::raw_os_error);
        if !matches!(errno, Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT)) {
            break;
        }
    }
    bound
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

pub(crate) fn close<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    listener: Listener,
) -> io::Result<()> {
    el.get(listener.0)?;
    let backoff_timer =
        Registry::of(el).and_then(|registry| registry.listeners.borrow_mut().remove(&listener));
    if let Some(timer) = backoff_timer.flatten() {
        _ = el.cancel_timer(timer);
    }
    discard(el, listener.0);
    Ok(())
}
