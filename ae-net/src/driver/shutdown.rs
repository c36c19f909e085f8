//! Closing every listener and connection of a loop.

use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Next};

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
    for key in registry.keys() {
        // A connect that has succeeded opens, even if the loop has yet to report it.
        dial::check(el, key, None);
        registry.with(el, key, |connection, el| {
            connection.transport().inspect(|transport| transport.wire.mark_input(el));
            connection.machine.handle_call(Call::Shutdown);
        });
    }
    let (grace, mut done) =
        (if registry.count.get() == 0 { Duration::ZERO } else { grace }, Some(done));
    let timer = el.add_timer(grace, move |el, state, timer| {
        let registry = Registry::of_own(el);
        registry.shutdowns.borrow_mut().retain(|&other| other != timer.id());
        cut_off(&registry, el, state);
        // A turn that is nested in one `on_close` can get here before the others have been called.
        while registry.belongs_to(el) && !registry.to_notify.borrow().is_empty() {
            callbacks::notify(el, state);
        }
        if let Some(done) = done.take().filter(|_| registry.belongs_to(el)) {
            registry.shutting_down.update(|count| count - 1);
            done(el, state);
        }
        Next::Stop
    });
    registry.shutdowns.borrow_mut().push(timer);
}

/// Closes the connections that are left when the grace period is over.
fn cut_off<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    state: &mut S,
) {
    for key in registry.keys() {
        registry.with(el, key, |connection, _| connection.machine.handle_call(Call::BeginStop));
        callbacks::deliver(registry, el, state, key, &[Notice::Shutdown]);
        if !registry.belongs_to(el) {
            return;
        }
        // Whether the close is clean depends on what has left the backend and the kernel by now.
        registry.with(el, key, |connection, el| {
            connection.take_step(el, connection.machine.pass_on());
            if connection.machine.poll_step() == Some(Step::End) {
                connection.take_step(el, Step::End);
            }
            connection.take_step(el, Step::Probe);
            connection.machine.handle_call(Call::CutOff);
        });
    }
}
