//! Closing every listener and connection of a loop.

use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Next};

use super::connection::Connection;
use super::registry::Registry;
use super::{callbacks, dial, listener};
use crate::machine::{Call, Notice, Step};

pub(crate) fn shutdown<S: 'static, B: ApiState>(
    registry: Rc<Registry<S, B>>,
    el: &mut EventLoop<S, B>,
    grace: Duration,
    done: impl FnOnce(&mut EventLoop<S, B>, &mut S) + 'static,
) {
    registry.shutting_down.update(|count| count + 1);
    // The timer that calls `on_shutdown` is set for the cached time. Read that time first, so that the
    // timer comes before the end of the grace period however long this thread is held up in between.
    el.cached_now();
    let listeners: Vec<_> = registry.listeners.borrow().keys().copied().collect();
    listeners.into_iter().for_each(|key| listener::drain(&registry, el, key));
    stop_connections(&registry, el);
    let (deadline, mut done) = (el.now() + grace, Some(done));
    let first = if registry.count.get() == 0 { el.now() } else { deadline };
    let timer = el.add_timer_at(first, move |el, state, timer| {
        let registry = Registry::of_own(el);
        registry.shutdowns.borrow_mut().retain(|&other| other != timer.id());
        // The last connection has closed, but its `on_close` may open one that outlasts the clients.
        deliver_all(&registry, el, state);
        if !registry.belongs_to(el) {
            return Next::Stop;
        } else if registry.count.get() > 0 && el.now() < deadline {
            registry.shutdowns.borrow_mut().push(timer.id());
            return Next::At(deadline);
        }
        registry.clients_are_done.set(true);
        stop_connections(&registry, el);
        cut_off(&registry, el, state);
        deliver_all(&registry, el, state);
        if let Some(done) = done.take().filter(|_| registry.belongs_to(el)) {
            registry.shutting_down.update(|count| count - 1);
            registry.clients_are_done.set(registry.shutting_down.get() > 0);
            done(el, state);
        }
        Next::Stop
    });
    registry.shutdowns.borrow_mut().push(timer);
}

/// Once no connection is open, calls each `on_close` that is due.
fn deliver_all<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    state: &mut S,
) {
    while registry.belongs_to(el)
        && registry.count.get() == 0
        && !registry.to_notify.borrow().is_empty()
    {
        callbacks::notify(el, state);
    }
}

/// Begins the stop of each connection that may not go on.
fn stop_connections<S: 'static, B: ApiState>(registry: &Registry<S, B>, el: &mut EventLoop<S, B>) {
    for key in registry.keys() {
        if registry.peek(key, |connection| registry.admits(&connection.service)) == Some(false) {
            // A connect that has succeeded opens, even if the loop has yet to report it.
            dial::check(el, key, None);
            registry.with(el, key, Connection::shut_down);
        }
    }
}

/// Stops the connections that outlast the clients, once the last client's `on_close` has been called.
#[inline]
pub(super) fn follow_clients<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
) {
    if registry.shutting_down.get() > 0
        && registry.count.get() == registry.lasting.get()
        && !registry.clients_are_done.get()
    {
        let has_closed = |&key: &_| registry.peek(key, |one| one.machine.is_closed()) == Some(true);
        if !registry.to_notify.borrow().iter().any(has_closed) {
            registry.clients_are_done.set(true);
            stop_connections(registry, el);
            // This turn's flush is over, so the closes need another turn.
            registry.schedule_notices(el);
        }
    }
}

/// Closes the connections that are left when the grace period is over.
fn cut_off<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    state: &mut S,
) {
    for key in registry.keys() {
        registry.with(el, key, |connection, _| connection.machine.handle_call(Call::BeginStop));
        callbacks::deliver(registry, el, state, key, &[Notice::Open, Notice::Shutdown]);
        if !registry.belongs_to(el) {
            return;
        }
        // Whether the close is clean depends on what has left the backend and the kernel by now.
        registry.with(el, key, |connection, el| {
            // A late filter's first bytes must not overtake the plain output.
            if connection.machine.plain_output() == 0 {
                connection.take_step(el, connection.machine.pass_on());
            }
            if connection.machine.poll_step() == Some(Step::End) {
                connection.take_step(el, Step::End);
            }
            connection.take_step(el, Step::Probe);
            connection.machine.handle_call(Call::CutOff);
        });
    }
}
