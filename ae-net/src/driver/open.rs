//! The ways in which a connection begins.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask};

use super::connection::Connection;
use super::registry::{BoundService, Registry};
use crate::machine::{Close, Machine, Origin};
use crate::transport::{Filtered, Transport, Wire};
use crate::{Address, Conn, Service, sim};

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
    wire: Wire,
    filter: Option<Box<Filtered>>,
) -> io::Result<()> {
    let mut directions = [Mask::READABLE, Mask::WRITABLE];
    directions.rotate_left(usize::from(connection.machine().is_connecting()));
    let watched = directions.into_iter().try_for_each(|direction| {
        let connection = Rc::clone(connection);
        wire.on_ready(el, direction, move |el, state| match direction.is_readable() {
            true => connection.on_readable(el, state),
            false => connection.on_writable(el),
        })
    });
    if let Err(error) = watched {
        wire.close(el, Close::Clean);
        return Err(error);
    }
    connection.set_transport(Transport::new(wire, filter));
    Ok(())
}

/// Makes a connection from a connected socket. The caller has to apply the connection's effects.
pub(super) fn register<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Rc<BoundService<S, B>>,
    wire: Wire,
    origin: Origin,
) -> io::Result<Rc<Connection<S, B>>> {
    let room = if origin == Origin::Accepted { service.check_room() } else { Ok(()) };
    let filter = match room.and_then(|()| service.new_filter(None)) {
        Ok(filter) => filter,
        Err(error) => {
            wire.close(el, Close::Clean);
            return Err(error);
        }
    };
    let connection = create(service, origin, wire.is_unix());
    give_socket(el, &connection, wire, filter)?;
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
    let host = address.tcp().filter(|_| service.policy.has_filter).map(|tcp| tcp.ip().to_string());
    let filter = service.new_filter(host.as_deref())?;
    let wire = Wire::for_target(el, address, &service.policy.limits)?;
    let progress = wire.connect(address);
    let connection = create(service, Origin::Outgoing, wire.is_unix());
    give_socket(el, &connection, wire, filter)?;
    connection.registry().insert(&connection);
    if let Some(mut transport) = connection.transport().filter(|_| address.tcp().is_none()) {
        transport.target = Some(Box::new(address.clone()));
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
    let wire = Wire::adopt(el, socket, &service.policy.limits)?;
    let connection = register(el, service, wire, Origin::Adopted)?;
    connection.apply(el);
    Ok(connection.key)
}

pub(crate) fn simulated<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    socket: sim::Socket,
    service: Service<S, B>,
    origin: Origin,
) -> io::Result<Conn> {
    let service = Registry::bind_service(el, service)?;
    let connection = register(el, service, Wire::Simulated(socket), origin)?;
    connection.apply(el);
    Ok(connection.key)
}
