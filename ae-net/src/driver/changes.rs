//! Moving a connection to another service, starting its filter, and handing it over.

use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::connection::{Connection, Link};
use super::open;
use super::registry::Registry;
use super::service::BoundService;
use crate::machine::{Event, Origin};
use crate::transport::{Released, Wire};
use crate::{Conn, EarlyInput, error};

/// Moves a connection to `service`. With `early_input`, the service's filter begins too.
pub(crate) fn set_service<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    connection: &mut Connection<S, B>,
    service: Rc<BoundService<S, B>>,
    early_input: Option<EarlyInput>,
) -> io::Result<()> {
    if let Some(early_input) = early_input {
        start_filter(connection, &service, early_input)?;
    }
    let (old, new) = (&connection.service.policy.limits, &service.policy.limits);
    if (old.nodelay, old.keepalive) != (new.nodelay, new.keepalive) {
        connection.wire().inspect(|wire| wire.change_options(new));
    }
    registry.lasting.update(|count| {
        count + usize::from(new.outlasts_clients) - usize::from(old.outlasts_clients)
    });
    connection.machine.handle_move(Rc::clone(&service.policy));
    connection.service = service;
    if !registry.admits(&connection.service) {
        connection.shut_down(el);
    }
    Ok(())
}

fn start_filter<S, B>(
    connection: &mut Connection<S, B>,
    service: &BoundService<S, B>,
    early_input: EarlyInput,
) -> io::Result<()> {
    connection.machine.check_plain(connection.filter().is_some())?;
    let none = || io::Error::new(io::ErrorKind::InvalidInput, "the service has no filter to start");
    let filter = service.new_filter(None)?.ok_or_else(none)?;
    connection.transfer(|machine, transport| {
        machine.handle_new_filter(early_input);
        transport.filter = Some(filter);
    });
    Ok(())
}

/// Takes a connection's socket out of the loop, and returns it with the input and the output.
pub(crate) fn detach<S: 'static, B: ApiState>(
    connection: &mut Connection<S, B>,
    el: &mut EventLoop<S, B>,
) -> io::Result<(Released, Vec<u8>, Vec<u8>)> {
    let queued = connection.machine.check_detach(connection.filter().is_some())?;
    // If this fails the connection goes on, and its effects have it watched again.
    connection.interest = ae_core::Mask::NONE;
    let (received, mut output) =
        connection.wire().ok_or_else(error::no_socket)?.take_from_backend(el)?;
    let Link::Connected(transport) = std::mem::replace(&mut connection.link, Link::None) else {
        unreachable!("an open connection has a transport")
    };
    let socket = transport.wire.release(el).inspect_err(|error| {
        connection
            .machine
            .handle_event(Event::Unwatchable(io::Error::new(error.kind(), error.to_string())));
    })?;
    let mut input = connection.machine.handle_detach();
    input.extend(received);
    output.extend(queued);
    Ok((socket, input, output))
}

/// Makes a connection from what [`detach`] has returned.
pub(crate) fn adopt<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Rc<BoundService<S, B>>,
    (wire, input, output): (Wire, &[u8], &[u8]),
) -> io::Result<Conn> {
    // The bytes are those of the socket, so they come before any filter of the new service.
    open::serve_with(el, service, wire, Origin::Adopted, |connection, transport, _| {
        let has_filter = transport.filter.is_some();
        open::connect(connection, transport);
        connection.machine.handle_adopted(input, output);
        if has_filter {
            connection.machine.handle_new_filter(EarlyInput::Handshake);
        }
    })
}
