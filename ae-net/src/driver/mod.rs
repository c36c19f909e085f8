//! The layer between the loop and the machines. It turns readiness, timers and the user's calls into
//! events for a connection's machine, and applies the machine's effects to the loop.
//!
//! Each module depends only on those that are declared above it.

mod table;

mod service;

mod connection;

mod registry;

pub(crate) mod budget;

pub(crate) mod relay;

mod callbacks;

mod handshakes;

mod flush;

pub(crate) mod open;

pub(crate) mod changes;

pub(crate) mod dial;

pub(crate) mod listener;

pub(crate) mod shutdown;

use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

pub(crate) use self::connection::Connection;
pub(crate) use self::registry::Registry;
use self::registry::Timers;
use self::service::BoundService;
use crate::machine::Origin;
use crate::transport::Wire;
use crate::{Conn, Service, error, sim};

/// Returns the loop's registry, which the first call makes.
pub(crate) fn install<S: 'static, B: ApiState>(el: &mut EventLoop<S, B>) -> Rc<Registry<S, B>> {
    Registry::of(el).cloned().unwrap_or_else(|| {
        let timers = Timers { on_timeout: dial::on_timer, on_notices: callbacks::notify };
        let registry = Registry::new(el, timers);
        let for_hook = Rc::clone(&registry);
        el.last_before_sleep(move |el, _| {
            flush::flush(&for_hook, el);
            shutdown::follow_clients(&for_hook, el);
        });
        registry
    })
}

/// Checks that a connection may begin, and binds `service` to the loop.
pub(crate) fn bind<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Service<S, B>,
) -> io::Result<Rc<BoundService<S, B>>> {
    let registry = install(el);
    let service = registry.services.bind(service, &registry.pool)?;
    registry.admits(&service).then_some(service).ok_or_else(error::shutting_down)
}

/// Like [`bind`], for a listener, which no shutdown admits.
pub(crate) fn bind_listener<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Service<S, B>,
) -> io::Result<Rc<BoundService<S, B>>> {
    if install(el).shutting_down.get() > 0 {
        Err(error::shutting_down())
    } else {
        bind(el, service)
    }
}

pub(crate) fn serve_simulated<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    socket: sim::Socket,
    service: Service<S, B>,
    origin: Origin,
) -> io::Result<Conn> {
    let service = bind(el, service)?;
    open::serve(el, service, Wire::Simulated(socket), origin)
}
