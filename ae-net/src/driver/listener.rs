//! Opening and closing listeners.

use std::io;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask, TimerId};

use super::registry::{BoundService, Registry};
use crate::machine::Close;
use crate::transport::{self, Wire};
use crate::{Address, Listener, error, resolve};

pub(crate) struct Listening<S, B> {
    pub(crate) wire: Wire,
    pub(super) service: Rc<BoundService<S, B>>,
    /// Whether an accepted socket gets all of the service's options from the listener.
    pub(super) inherits_options: bool,
    /// Whether the last accept failed, so that a long shortage is reported once.
    pub(super) failing: bool,
    /// The timer of the latest back-off.
    pub(super) backoff: Option<TimerId>,
}

pub(crate) fn find<S: 'static, B: ApiState, T>(
    el: &EventLoop<S, B>,
    key: Listener,
    look: impl FnOnce(&Listening<S, B>) -> T,
) -> io::Result<T> {
    let found = Registry::of(el).and_then(|one| one.listeners.borrow().get(&key).map(look));
    found.ok_or_else(error::stale_listener)
}

pub(crate) fn listen<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Listener> {
    let limits = &service.policy.limits;
    let Some((host, port)) = address.name()? else {
        let wire = Wire::listen(el, address, limits)?;
        return serve(el, wire, &service, limits.keepalive.is_none());
    };
    // Take the first address that this machine has. One that is in use is an error and is not
    // skipped, or a second server would start beside the first on the other family.
    let resolver = transport::resolver(el, service.callbacks.resolver.as_ref());
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in resolve::look_up(&resolver, host, port)? {
        outcome = listen(el, &address.into(), Rc::clone(&service));
        let errno = outcome.as_ref().err().and_then(io::Error::raw_os_error);
        if !matches!(errno, Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT)) {
            break;
        }
    }
    outcome
}

pub(crate) fn adopt<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    socket: OwnedFd,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Listener> {
    // Set the options on each accepted socket: clients that are in the backlog already would not
    // inherit an option that was set on the listener now.
    Wire::adopt_listener(el, socket).and_then(|wire| serve(el, wire, &service, false))
}

fn serve<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    wire: Wire,
    service: &BoundService<S, B>,
    inherits_options: bool,
) -> io::Result<Listener> {
    let key = Listener::new();
    if let Err(error) =
        wire.on_ready(el, Mask::READABLE, move |el, state| super::accept::accept(el, state, key))
    {
        wire.close(el, Close::Clean);
        return Err(error);
    }
    let listening = Listening {
        wire,
        service: service.for_listener(),
        inherits_options,
        failing: false,
        backoff: None,
    };
    service.registry.listeners.borrow_mut().insert(key, listening);
    Ok(key)
}

pub(crate) fn close<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    key: Listener,
) -> io::Result<()> {
    let removed =
        Registry::of(el).and_then(|registry| registry.listeners.borrow_mut().remove(&key));
    let listening = removed.ok_or_else(error::stale_listener)?;
    listening.backoff.map(|timer| el.cancel_timer(timer));
    listening.wire.close(el, Close::Clean);
    Ok(())
}
