//! The network that a test puts in the place of the system's.

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use ae_core::{ApiState, EventLoop};

use super::kernel::{Id, Kernel, covers};
use super::random::Random;
use super::{Poller, Socket};
use crate::Address;
use crate::limits::Limits;

/// The backlog of the loop's listeners, which is Linux's default `somaxconn`.
const BACKLOG: usize = 4096;

/// A simulated network, on which a loop's [`listen`](crate::Net::listen) and
/// [`connect`](crate::Net::connect) reach each other with no socket.
///
/// Every address can be listened on, and a connect to one without a listener is refused. A service's
/// [`resolver`](crate::Service::resolver) is called on the loop's own thread. Without one, only
/// `localhost` is found. The same seed gives the same run with the same version of this crate.
///
/// ```
/// use ae_net::{Net, Reason, sim::Network};
/// use ae_testkit::sim::Sim;
///
/// let mut el = ae_core::EventLoop::<Option<Reason>, Sim>::new()?;
/// let network = Network::install(&mut el, 7);
/// el.listen("10.0.0.1:80", el.service())?;
/// network.vanish("10.0.0.1:80");
/// el.connect("10.0.0.1:80", el.service().on_close(|_, seen, _, why| *seen = Some(why)))?;
///
/// let mut seen = None;
/// el.run_until_idle(&mut seen)?;
/// assert!(matches!(seen, Some(Reason::ConnectFailed(_))));
/// assert_eq!(el.now().as_nanos(), 10_000_000_000);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone)]
pub struct Network(pub(super) Rc<RefCell<Kernel>>);

impl Network {
    /// Makes every later `listen` and `connect` of `el` use the simulated network. At first that
    /// neither delays nor fails anything. A simulated listener does not keep
    /// [`run_until_idle`](EventLoop::run_until_idle) from returning.
    pub fn install<S: 'static, B: ApiState>(el: &mut EventLoop<S, B>, seed: u64) -> Network {
        let poller = Poller::install(el);
        poller.replaces_system.set(true);
        poller.kernel.borrow_mut().random = Random(seed);
        Network(Rc::clone(&poller.kernel))
    }

    /// Splits the bytes into random packets, and delays each packet and each lookup of a name by up
    /// to `longest`.
    pub fn set_delay(&self, longest: Duration) {
        self.0.borrow_mut().longest_delay = longest;
    }

    /// Sets how many bytes the send queue and the receive queue of each new socket hold, which is at
    /// least one. The default is 64 KiB.
    pub fn set_buffer_size(&self, bytes: usize) {
        self.0.borrow_mut().capacity = bytes.max(1);
    }

    /// Makes each call on a socket fail with this probability, from 0 to 1, as it can with a kernel
    /// that is short of memory or descriptors. Readiness is then spurious just as often.
    pub fn set_failure_rate(&self, probability: f64) {
        self.0.borrow_mut().failure_rate = probability;
    }

    /// Lets no TCP packet reach or leave `address` from now on, as when a host loses power.
    pub fn vanish(&self, address: impl Into<Address>) {
        let (address, kernel) = (address.into(), &mut *self.0.borrow_mut());
        sockets_at(kernel, &address).into_iter().for_each(|id| kernel.cut(id));
        kernel.vanished.push(address);
    }

    /// Resets both ends of each TCP connection that has an end at `address`, as a firewall can.
    pub fn reset(&self, address: impl Into<Address>) {
        let kernel = &mut *self.0.borrow_mut();
        for id in sockets_at(kernel, &address.into()) {
            kernel.stream(id).sends_reset = !kernel.stream(id).is_disconnected();
            kernel.stream(id).receive_reset();
        }
    }
}

fn sockets_at(kernel: &Kernel, address: &Address) -> Vec<Id> {
    let streams = kernel.streams.iter().filter(|(_, stream)| !stream.is_unix());
    streams.filter(|(_, stream)| covers(address, &stream.local)).map(|(&id, _)| id).collect()
}

/// What the transport asks of the network.
impl Network {
    /// Returns the network of `el`, if one is installed.
    pub(crate) fn of<S: 'static, B: ApiState>(el: &EventLoop<S, B>) -> Option<Network> {
        let poller = Poller::of(el).filter(|poller| poller.replaces_system.get())?;
        Some(Network(Rc::clone(&poller.kernel)))
    }

    pub(crate) fn listen(&self, address: &Address, limits: &Limits) -> io::Result<Socket> {
        Socket::listen(&self.0, address, BACKLOG, limits)
    }

    pub(crate) fn socket_for(&self, target: &Address, limits: &Limits) -> io::Result<Socket> {
        let socket = Socket::new(&self.0, target, limits);
        socket.may_fail(&[libc::EMFILE, libc::ENOBUFS]).map(|()| socket)
    }

    pub(crate) fn lookup_delay(&self) -> Duration {
        let Kernel { random, longest_delay, .. } = &mut *self.0.borrow_mut();
        random.delay(*longest_delay)
    }

    pub(crate) fn resolver(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
        match host {
            "localhost" => Ok(vec![(Ipv4Addr::LOCALHOST, port).into()]),
            _ => Err(io::Error::new(io::ErrorKind::NotFound, "the service has no `resolver`")),
        }
    }
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Network").finish_non_exhaustive()
    }
}
