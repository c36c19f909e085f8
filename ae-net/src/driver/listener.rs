//! Opening and closing listeners, and accepting their clients.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Mask, Next};

use super::registry::{Listening, Registry};
use super::service::BoundService;
use super::{callbacks, open};
use crate::machine::{Close, Notice, Origin};
use crate::transport::{self, BACKLOG, Wire};
use crate::{Address, Conn, Listener, error, resolve};

const ACCEPTS_PER_EVENT: usize = 64;
/// How long a listener stops accepting when the process is out of descriptors or memory.
const REST: Duration = Duration::from_millis(25);

pub(crate) fn listen<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: &BoundService<S, B>,
) -> io::Result<Listener> {
    let limits = &service.policy.limits;
    let Some((host, port)) = address.name()? else {
        let wire = Wire::listen(el, address, limits)?;
        return serve(el, wire, service, limits.keepalive.is_none());
    };
    // Take the first address that this machine has. One that is in use is an error and is not skipped,
    // or a second server would start beside the first on the other family.
    let resolver = transport::resolver(el, service.callbacks.resolver.as_ref());
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in resolve::look_up(&resolver, host, port)? {
        outcome = listen(el, &address.into(), service);
        let errno = outcome.as_ref().err().and_then(io::Error::raw_os_error);
        if !matches!(errno, Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT)) {
            break;
        }
    }
    outcome
}

pub(crate) fn serve<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    wire: Wire,
    service: &BoundService<S, B>,
    inherits_options: bool,
) -> io::Result<Listener> {
    let key = Listener::new();
    if let Err(error) =
        wire.on_ready(el, Mask::READABLE, move |el, state| on_readable(el, state, key))
    {
        wire.close(el, Close::Clean);
        return Err(error);
    }
    // `max_connections` is per listener, so each has a count of its own.
    let service = BoundService::new(service.callbacks.clone(), Rc::clone(&service.policy));
    let listening = Listening { wire, service, inherits_options, rest: None };
    Registry::of_own(el).listeners.borrow_mut().insert(key, listening);
    Ok(key)
}

pub(crate) fn peek<S: 'static, B: ApiState, T>(
    el: &EventLoop<S, B>,
    key: Listener,
    look: impl FnOnce(&Wire) -> T,
) -> io::Result<T> {
    let found =
        Registry::of(el).and_then(|one| Some(look(&one.listeners.borrow().get(&key)?.wire)));
    found.ok_or_else(error::stale_listener)
}

/// Takes a listener out of the registry.
pub(crate) fn remove<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    key: Listener,
) -> io::Result<Wire> {
    let removed =
        Registry::of(el).and_then(|registry| registry.listeners.borrow_mut().remove(&key));
    let Listening { wire, rest, .. } = removed.ok_or_else(error::stale_listener)?;
    rest.map(|timer| el.cancel_timer(timer));
    Ok(wire)
}

pub(crate) fn close<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    key: Listener,
) -> io::Result<()> {
    remove(el, key).map(|wire| wire.close(el, Close::Clean))
}

/// Accepts the clients that are waiting, which closing the listener would reset, and closes it.
pub(super) fn drain<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    key: Listener,
) {
    let on_error = registry.listeners.borrow()[&key].service.callbacks.on_accept_error.clone();
    for _ in 0..BACKLOG {
        let Some(accepted) = accept(registry, el, key) else { break };
        if let Some((error, on_error)) = accepted.err().zip(on_error.clone()) {
            el.call_after(Duration::ZERO, move |el, state| on_error(el, state, key, error));
        }
    }
    _ = close(el, key);
}

fn on_readable<S: 'static, B: ApiState>(el: &mut EventLoop<S, B>, state: &mut S, key: Listener) {
    let registry = Registry::of_own(el);
    let service = Rc::clone(&registry.listeners.borrow()[&key].service);
    for _ in 0..ACCEPTS_PER_EVENT {
        // A callback may have closed the listener, or replaced the loop.
        match (
            registry.belongs_to(el).then(|| accept(&registry, el, key)).flatten(),
            &service.callbacks.on_accept_error,
        ) {
            (None, _) => return,
            (Some(Ok(Some(conn))), _) => {
                callbacks::deliver(&registry, el, state, conn, &[Notice::Open])
            }
            (Some(Err(error)), Some(on_error)) => on_error(el, state, key, error),
            _ => {}
        }
        // Linux makes a socket before it finds that no client waits, so asking first is much cheaper.
        if !registry.listeners.borrow().get(&key).is_some_and(|one| one.wire.has_input(el)) {
            return;
        }
    }
}

/// Takes the next client, unless it has gone already. Returns `None` when there is no more to do.
fn accept<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    key: Listener,
) -> Option<io::Result<Option<Conn>>> {
    let mut listeners = registry.listeners.borrow_mut();
    let Listening { wire, service, inherits_options, rest } = listeners.get_mut(&key)?;
    match wire.accept(el, Some(&service.policy.limits).filter(|_| !*inherits_options)) {
        Ok(client) => {
            *rest = rest.filter(|&timer| el.timer_deadline(timer).is_ok());
            Some(
                client
                    .and_then(|client| {
                        open::serve(el, Rc::clone(service), client, Origin::Accepted)
                    })
                    .map(Some),
            )
        }
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => None,
        Err(error) if error::concerns_one_client(&error) => Some(Ok(None)),
        // Without a free descriptor the listener stays readable, and the loop would spin on it. So it
        // rests while clients wait in the backlog, and a long shortage is reported once.
        Err(error) => {
            _ = wire.watch(el, Mask::NONE);
            let timer = el.add_timer(REST, move |el, _, _| {
                let registry = Registry::of_own(el);
                let watched = registry.listeners.borrow()[&key].wire.watch(el, Mask::READABLE);
                watched.map_or(Next::After(REST), |()| Next::Stop)
            });
            rest.replace(timer)
                .map(|earlier| el.cancel_timer(earlier))
                .is_none()
                .then_some(Err(error))
        }
    }
}
