//! The ways in which a wire begins. Each uses the simulated network if the loop has one, and
//! otherwise the system.

use std::io;
use std::os::fd::OwnedFd;

use ae_core::{ApiState, EventLoop};

use super::{Progress, SocketWire, Wire, connect, listen, sys};
use crate::Address;
use crate::limits::Limits;
use crate::sim::Network;

impl Wire {
    pub(crate) fn listen<S: 'static, B: ApiState>(
        el: &mut EventLoop<S, B>,
        address: &Address,
        limits: &Limits,
    ) -> io::Result<Wire> {
        if let Some(network) = Network::of(el) {
            return address.to_system().and(network.listen(address, limits)).map(Wire::Simulated);
        }
        let socket = listen::listen(address, limits)?;
        SocketWire::new(el, socket, address.tcp().is_none()).map(Wire::Real)
    }

    pub(crate) fn adopt_listener<S, B: ApiState>(
        el: &mut EventLoop<S, B>,
        socket: OwnedFd,
    ) -> io::Result<Wire> {
        let socket = listen::adopt(socket)?;
        let is_unix = socket.local_addr()?.as_socket().is_none();
        SocketWire::new(el, socket, is_unix).map(Wire::Real)
    }

    pub(crate) fn adopt<S, B: ApiState>(
        el: &mut EventLoop<S, B>,
        socket: OwnedFd,
        limits: &Limits,
    ) -> io::Result<Wire> {
        let (socket, is_unix) = sys::adopt(socket, limits)?;
        SocketWire::stream(el, socket, is_unix).map(Wire::Real)
    }

    /// Takes the next client of this listener, and gives it `options` if there are any. The outer
    /// error is the listener's. The inner one means that the loop has no room for this client.
    pub(crate) fn accept<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        options: Option<&Limits>,
    ) -> io::Result<io::Result<Wire>> {
        let listener = match self {
            Wire::Real(listener) => listener,
            Wire::Simulated(listener) => return Ok(Ok(Wire::Simulated(listener.accept()?))),
        };
        let socket = listen::accept(&listener.socket)?;
        if let Some(limits) = options {
            // Ignore failures: a Unix socket has none of TCP's options, and macOS refuses them once
            // the client has gone.
            _ = sys::set_options(&socket, limits);
            _ = sys::clear_linger(&socket);
        }
        Ok(SocketWire::stream(el, socket, listener.is_unix).map(Wire::Real))
    }

    /// Gives a connection the options of another service. A socket that has been reset may refuse them.
    pub(crate) fn change_options(&self, limits: &Limits) {
        match self {
            Wire::Real(wire) => {
                _ = wire
                    .socket
                    .set_keepalive(false)
                    .and_then(|()| sys::set_options(&wire.socket, limits))
            }
            Wire::Simulated(socket) => socket.set_keepalive(limits.keepalive),
        }
    }

    /// Makes a socket with which to [connect](Self::connect) to `target`.
    pub(crate) fn for_target<S: 'static, B: ApiState>(
        el: &mut EventLoop<S, B>,
        target: &Address,
        limits: &Limits,
    ) -> io::Result<Wire> {
        let system_address = target.to_system()?;
        if let Some(network) = Network::of(el) {
            return network.socket_for(target, limits).map(Wire::Simulated);
        }
        let socket = sys::new_socket(&system_address)?;
        if !system_address.is_unix() {
            sys::set_options(&socket, limits)?;
        }
        SocketWire::stream(el, socket, system_address.is_unix()).map(Wire::Real)
    }

    /// Starts the connect. It has to come before the watch, because an unconnected socket is
    /// reported as hung up.
    pub(crate) fn connect(&self, target: &Address) -> Progress {
        match (self, target.to_system()) {
            (_, Err(error)) => Progress::Failed(error),
            (Wire::Real(wire), Ok(target)) => connect::start_connect(&wire.socket, &target),
            // A Unix socket is refused at once.
            (Wire::Simulated(socket), _) if socket.connect() => {
                socket.take_error().map_or_else(Progress::Failed, |()| Progress::Pending)
            }
            (Wire::Simulated(_), _) => Progress::Backlogged,
        }
    }

    /// Returns the result of the connect on a socket that was reported writable.
    pub(crate) fn connect_outcome(&self) -> Progress {
        match self {
            Wire::Real(wire) => connect::outcome(&wire.socket),
            Wire::Simulated(socket) if socket.has_connected() => {
                Progress::Connected(socket.take_error().err())
            }
            Wire::Simulated(socket) => match socket.take_error() {
                Err(error) => Progress::Failed(error),
                // A real socket whose connect has not begun is writable too, and so passes for connected.
                Ok(()) if socket.is_unix() => Progress::Connected(None),
                Ok(()) => Progress::Pending,
            },
        }
    }
}
