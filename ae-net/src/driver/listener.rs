//! Opening and closing listeners.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Io};
use socket2::{SockAddr, Socket};

use super::accept::Acceptor;
use super::hub::{BoundService, Hub};
use crate::Address;
use crate::limits::Limits;
use crate::transport::{discard, is_abandoned, new_socket};

/// The kernel lowers this to the most that it allows.
const BACKLOG: i32 = 65_535;

/// The key of a listening socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Listener(pub(crate) Io<Socket>);

pub(crate) fn listen<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Listener> {
    let target = address.to_system()?;
    let socket = unbound(&target, &service.policy.limits)?;
    if let Address::Unix(path) = address {
        remove_if_abandoned(path, &target)?;
    }
    socket.bind(&target)?;
    socket.listen(BACKLOG)?;

    let listener = Listener(el.add(socket)?);
    let mut acceptor = Acceptor::new(listener, service.for_listener(), target.is_unix());
    if let Err(error) = el.on_readable(listener.0, move |el, state, _| acceptor.accept(el, state)) {
        discard(el, listener.0);
        return Err(error.into());
    }
    service.hub.listeners.borrow_mut().insert(listener, None);
    Ok(listener)
}

fn unbound(address: &SockAddr, limits: &Limits) -> io::Result<Socket> {
    let socket = new_socket(address)?;
    if !address.is_unix() {
        socket.set_reuse_address(true)?;
        if limits.reuse_port {
            share_port(&socket)?;
        }
        // Accepted sockets inherit this.
        socket.set_tcp_nodelay(limits.nodelay)?;
    }
    if address.is_ipv6() {
        // The default differs from system to system, and OpenBSD has only this.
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

/// A Unix socket's file outlives its server, and would keep the next one from starting.
fn remove_if_abandoned(path: &Path, address: &SockAddr) -> io::Result<()> {
    if !path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket()) {
        return Ok(());
    }
    if is_abandoned(address)? {
        // Another server that is starting may have been faster.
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
    let rest = Hub::of(el).and_then(|hub| hub.listeners.borrow_mut().remove(&listener));
    if let Some(timer) = rest.flatten() {
        _ = el.cancel_timer(timer);
    }
    discard(el, listener.0);
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::net::{Ipv6Addr, SocketAddr};

    use super::*;

    #[test]
    fn an_ipv6_listener_leaves_ipv4_alone() {
        let address = SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)).into();
        match unbound(&address, &Limits::default()) {
            Err(error) if error.raw_os_error() == Some(libc::EAFNOSUPPORT) => {
                // `eprintln!` would be captured, and the skip would look like a pass.
                let line = format!("SKIPPED an_ipv6_listener_leaves_ipv4_alone: {error}\n");
                io::Write::write_all(&mut io::stderr(), line.as_bytes()).unwrap();
            }
            socket => assert!(socket.unwrap().only_v6().unwrap()),
        }
    }
}
