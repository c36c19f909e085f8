//! Giving a connection its connected socket.

use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask};

use super::callbacks;
use super::connection::{Connection, Link};
use super::registry::Registry;
use super::service::BoundService;
use crate::Conn;
use crate::machine::{Close, Event, Origin};
use crate::transport::{Transport, Wire};

/// Makes a connection from a connected socket. The socket is closed if that fails.
pub(crate) fn serve<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Rc<BoundService<S, B>>,
    wire: Wire,
    origin: Origin,
) -> io::Result<Conn> {
    serve_with(el, service, wire, origin, |connection, transport, el| {
        connect(connection, transport);
        match origin {
            // A client's first message may have come already, and waits for its turn like any other.
            Origin::Accepted if connection.machine.is_handshaking() => {
                connection.machine.handle_event(Event::Readable)
            }
            _ => connection.handshake(el),
        }
    })
}

/// Like [`serve`], but has `begin` give the connection its transport.
pub(super) fn serve_with<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Rc<BoundService<S, B>>,
    wire: Wire,
    origin: Origin,
    begin: impl FnOnce(&mut Connection<S, B>, Transport, &mut EventLoop<S, B>),
) -> io::Result<Conn> {
    let registry = Registry::of_own(el);
    let room = if origin == Origin::Accepted { service.check_room() } else { Ok(()) };
    let filter = room.and_then(|()| service.new_filter(None));
    let key = registry.insert(service, origin, wire.is_unix());
    match filter.and_then(|filter| watch(el, &wire, key).map(|()| filter)) {
        Ok(filter) => {
            registry
                .with(el, key, |connection, el| begin(connection, Transport { wire, filter }, el));
            Ok(key)
        }
        Err(error) => {
            registry.withdraw(key);
            wire.close(el, Close::Clean);
            Err(error)
        }
    }
}

/// Sets the handlers of a connection's socket, which watches both directions.
pub(super) fn watch<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    wire: &Wire,
    key: Conn,
) -> io::Result<()> {
    // The first handler registers the socket with the backend at once, so begin with the direction
    // that stays enabled.
    wire.on_ready_for(el, (key, Mask::READABLE), callbacks::on_readable)?;
    // Nothing is sent here: the queue may hold replies that have to wait for the before-sleep hooks.
    wire.on_ready_for(el, (key, Mask::WRITABLE), |el, _, key| {
        Registry::of_own(el)
            .with(el, key, |connection, _| connection.machine.handle_event(Event::Writable));
    })
}

/// Gives a connection the transport that is being [watched](watch).
pub(super) fn connect<S: 'static, B: ApiState>(
    connection: &mut Connection<S, B>,
    transport: Transport,
) {
    connection.machine.handle_event(Event::Connected { has_filter: transport.filter.is_some() });
    (connection.link, connection.interest) =
        (Link::Connected(transport), Mask::READABLE | Mask::WRITABLE);
}
