//! The ways in which a connection begins.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask};
use socket2::{Socket, Type};

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::hub::BoundService;
use crate::machine::{Machine, Origin};
use crate::transport::{Transport, discard, has_stream, new_socket, start_connect};
use crate::{Address, Conn};

/// Makes a connection of a non-blocking socket. The caller has to apply its effects.
pub(super) fn register<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Rc<BoundService<S, B>>,
    socket: Socket,
    is_unix: bool,
    origin: Origin,
) -> io::Result<Rc<Connection<S, B>>> {
    let machine = Machine::new(Rc::clone(&service.policy), origin, is_unix);
    let key = service.hub.table.borrow().next_key();
    let connection = Rc::new(Connection::new(key, service, machine));
    let endpoint = Endpoint { socket, connection: Rc::clone(&connection) };
    let transport = Transport::new(el, endpoint, is_unix)?;
    let io = transport.io();
    connection.set_transport(transport);

    // The first handler starts the watch, so it is that of the direction that will stay on.
    let mut directions = [Mask::READABLE, Mask::WRITABLE];
    directions.rotate_left(usize::from(origin == Origin::Outgoing));
    let watched = directions.into_iter().try_for_each(|direction| match direction.is_readable() {
        true => el.on_readable(io, |el, state, event| {
            Rc::clone(&el[event.io()].connection).on_readable(el, state);
        }),
        false => el.on_writable(io, |el, _, event| {
            Rc::clone(&el[event.io()].connection).on_writable(el);
        }),
    });
    if let Err(error) = watched {
        discard(el, io);
        return Err(error.into());
    }
    connection.hub().insert(&connection);
    Ok(connection)
}

pub(crate) fn connect<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Conn> {
    let target = address.to_system()?;
    let socket = new_socket(&target)?;
    if !target.is_unix() {
        socket.set_tcp_nodelay(service.policy.limits.nodelay)?;
    }
    // The connect comes before the watch, because an unconnected socket is reported as hung up.
    let progress = start_connect(&socket, &target);
    let connection = register(el, service, socket, target.is_unix(), Origin::Outgoing)?;
    if let Some(mut transport) = connection.transport() {
        transport.keep_target(&progress, target);
    }
    // A refusal that comes at once reaches the user in the same way as one that comes later.
    connection.note_connect(progress);
    connection.apply(el);
    Ok(connection.key)
}

pub(crate) fn adopt<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    socket: OwnedFd,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Conn> {
    let socket = Socket::from(socket);
    if !socket.r#type().is_ok_and(|kind| kind == Type::STREAM) {
        let message = "only a stream socket can be adopted";
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    let is_unix = socket.local_addr().is_ok_and(|address| address.as_socket().is_none());
    if !has_stream(&socket, is_unix) {
        let message = "only a connected socket can be adopted";
        return Err(io::Error::new(io::ErrorKind::NotConnected, message));
    }
    socket.set_nonblocking(true)?;
    // macOS and illumos refuse options after a shutdown, and a Unix socket has no `TCP_NODELAY`.
    #[cfg(target_vendor = "apple")]
    let _ = socket.set_nosigpipe(true);
    _ = socket.set_tcp_nodelay(service.policy.limits.nodelay);
    // With this a close would block the loop, even on a non-blocking socket.
    if socket.linger()?.is_some_and(|time| !time.is_zero()) {
        _ = socket.set_linger(None);
    }
    let connection = register(el, service, socket, is_unix, Origin::Adopted)?;
    connection.apply(el);
    Ok(connection.key)
}
