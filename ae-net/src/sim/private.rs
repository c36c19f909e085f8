//! Bare sockets of the simulated network, from which the project's own simulation makes peers that
//! share no code with the connections under test. Nothing here is part of the stable API.

use std::io;

use ae_core::{ApiState, EventLoop};

use super::Network;
pub use super::random::Random;
pub use super::socket::Socket;
use crate::driver::{self, changes};
use crate::limits::Limits;
pub use crate::transport::ACCEPT_CAN_LOSE_A_CLIENT;
use crate::transport::{Released, Wire};
use crate::{Address, Conn, Service};

/// Makes a bare listener.
pub fn listen(network: &Network, address: &Address, backlog: usize) -> io::Result<Socket> {
    let mut socket = Socket::listen(&network.0, address, backlog, &Limits::default())?;
    socket.is_the_loops = false;
    Ok(socket)
}

/// Starts to connect a bare socket from `local` to `target`.
pub fn connect(network: &Network, local: Address, target: &Address) -> Socket {
    let mut socket = Socket::new(&network.0, target, &Limits::default());
    network.0.borrow_mut().stream(socket.id).local = local;
    socket.is_the_loops = false;
    socket.connect();
    socket
}

/// Connects a socket to `target` at once, and gives it to the loop as
/// [`Net::adopt`](crate::Net::adopt) does.
pub fn adopt<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    network: &Network,
    target: &Address,
    service: Service<S, B>,
) -> io::Result<Conn> {
    let socket = Socket::new(&network.0, target, &service.limits);
    network.0.borrow_mut().reach_listener(socket.id);
    driver::serve_simulated(el, socket, service, crate::machine::Origin::Adopted)
}

/// Detaches a connection and adopts it again, as [`Net::detach`](crate::Net::detach) and
/// [`Net::adopt_detached`](crate::Net::adopt_detached) do with a real socket.
pub fn hand_over<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    conn: Conn,
    service: Service<S, B>,
) -> io::Result<Conn> {
    let service = driver::bind(el, service)?;
    let (Released::Simulated(socket), input, output) =
        driver::install(el).with_open(el, conn, changes::detach)?
    else {
        panic!("the connection is not simulated")
    };
    socket.set_keepalive(service.policy.limits.keepalive);
    changes::adopt(el, service, (Wire::Simulated(socket), &input, &output))
}

/// Has a new loop run the network of one that was dropped.
pub fn carry_on<S: 'static, B: ApiState>(el: &mut EventLoop<S, B>, network: &Network) {
    super::Poller::run(el, network.0.clone());
}

/// Makes the loop's small sends wait for the next poll, as they do with io_uring.
pub fn imitate_completions(network: &Network) {
    network.0.borrow_mut().has_completions = true;
}

/// Makes each of the loop's accepts fail for lack of a descriptor, or work again.
pub fn set_shortage(network: &Network, has_no_descriptors: bool) {
    network.0.borrow_mut().has_no_descriptors = has_no_descriptors;
}

/// How many sockets the loop and the peers have open.
pub fn open_sockets(network: &Network) -> usize {
    let kernel = network.0.borrow();
    kernel.listeners.len() + kernel.streams.values().filter(|stream| !stream.is_orphan).count()
}
