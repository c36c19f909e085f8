//! The ways in which a connection begins.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask};
use socket2::{Socket, Type};

use super::connection::Connection;
use super::endpoint::Endpoint;
use super::registry::BoundService;
use crate::machine::{Machine, Origin};
use crate::transport::{
    Filtered, SocketWire, Transport, Wire, discard, has_stream, new_socket, set_options,
    start_connect,
};
use crate::{Address, Conn};

/// Makes a connection that has no transport yet, and is not in the registry's table.
pub(super) fn create<S: 'static, B: ApiState>(
    service: Rc<BoundService<S, B>>,
    origin: Origin,
    is_unix: bool,
) -> Rc<Connection<S, B>> {
    let machine = Machine::new(Rc::clone(&service.policy), origin, is_unix);
    let key = service.registry.table.borrow().next_key();
    Rc::new(Connection::new(key, service, machine))
}

/// Gives a connection its non-blocking socket, and starts to watch the socket.
pub(super) fn give_socket<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    connection: &Rc<Connection<S, B>>,
    (socket, is_unix): (Socket, bool),
    filter: Option<Box<Filtered>>,
) -> io::Result<()> {
    let endpoint = Endpoint { socket, connection: Rc::clone(connection) };
    let wire = SocketWire::new(el, endpoint, is_unix)?;
    let io = wire.io();

    // Setting the first handler registers the socket with the backend at once, so begin with the
    // direction that will stay enabled.
    let mut directions = [Mask::READABLE, Mask::WRITABLE];
    directions.rotate_left(usize::from(connection.machine().is_connecting()));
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
    connection.set_transport(Transport::new(Wire::Socket(wire), filter));
    Ok(())
}

/// Makes a connection from a connected socket. The caller has to apply the connection's effects.
pub(super) fn register<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Rc<BoundService<S, B>>,
    socket: Socket,
    is_unix: bool,
    origin: Origin,
) -> io::Result<Rc<Connection<S, B>>> {
    let filter = service.new_filter(None)?;
    let connection = create(service, origin, is_unix);
    give_socket(el, &connection, (socket, is_unix), filter)?;
    connection.registry().insert(&connection);
    connection.handshake(el);
    Ok(connection)
}

pub(crate) fn connect<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Conn> {
    if let Some((host, port)) = address.name()? {
        return super::dial::start(el, host, port, service);
    }
    let target = address.to_system()?;
    let host = address.tcp().filter(|_| service.policy.has_filter).map(|tcp| tcp.ip().to_string());
    let (filter, socket) = (service.new_filter(host.as_deref())?, new_socket(&target)?);
    if !target.is_unix() {
        set_options(&socket, &service.policy.limits)?;
    }
    // The connect comes before the watch, because an unconnected socket is reported as hung up.
    let progress = start_connect(&socket, &target);
    let connection = create(service, Origin::Outgoing, target.is_unix());
    give_socket(el, &connection, (socket, target.is_unix()), filter)?;
    connection.registry().insert(&connection);
    if let Some(wire) = connection.transport().as_deref_mut().and_then(Transport::socket_wire_mut) {
        wire.keep_target(&progress, target);
    }
    // An immediate refusal reaches the user through `on_close`, just as a later one does.
    connection.note_connect(el, progress);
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
    // Ignore failures: macOS and illumos refuse options after a shutdown, and a Unix socket has no
    // `TCP_NODELAY`.
    #[cfg(target_vendor = "apple")]
    let _ = socket.set_nosigpipe(true);
    _ = set_options(&socket, &service.policy.limits);
    clear_linger(&socket)?;
    let connection = register(el, service, socket, is_unix, Origin::Adopted)?;
    connection.apply(el);
    Ok(connection.key)
}

/// Clears a non-zero `SO_LINGER`, with which a close would block the loop even on a non-blocking
/// socket.
pub(super) fn clear_linger(socket: &Socket) -> io::Result<()> {
    if socket.linger()?.is_some_and(|time| !time.is_zero()) {
        _ = socket.set_linger(None);
    }
    Ok(())
}
