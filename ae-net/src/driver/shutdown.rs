//! Closing every listener and connection of a loop.

use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Next};

use super::{Registry, listener};
use crate::machine::{Machine, Step};

pub(crate) fn shutdown<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    grace: Duration,
    done: impl FnOnce(&mut EventLoop<S, B>, &mut S) + 'static,
) {
    let registry = Registry::install(el);
    registry.shutting_down.update(|count| count + 1);
    let listeners: Vec<_> = registry.listeners.borrow().keys().copied().collect();
    for listener in listeners {
        _ = listener::close(el, listener);
    }
    let connections = registry.table.borrow().unfinished();
    let grace = if connections.is_empty() { Duration::ZERO } else { grace };
    // The timer that calls `on_shutdown` is set for the cached time. Read that time first, so that
    // the timer comes before the end of the grace period however long this thread is held up in
    // between.
    el.cached_now();
    let for_timer = Rc::clone(&registry);
    let timer = el.call_after(grace, move |el, _| force_close(el, for_timer, done));
    registry.shutdowns.borrow_mut().push(timer);
    for connection in connections {
        connection.update(el, Machine::shut_down);
    }
}

/// Closes the remaining connections and schedules `done`. It runs when the grace period is over, or
/// the last connection has closed.
fn force_close<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    registry: Rc<Registry<S, B>>,
    done: impl FnOnce(&mut EventLoop<S, B>, &mut S) + 'static,
) {
    let connections = registry.table.borrow().unfinished();
    for connection in connections {
        // Flush and probe first: whether the close is clean depends on what has left the backend
        // and the kernel by now.
        if connection.machine().next_step() == Some(Step::EndFilter) {
            connection.take_step(el, Step::EndFilter);
        }
        connection.take_step(el, Step::Flush);
        connection.take_step(el, Step::Probe);
        connection.update(el, Machine::force_close);
    }
    let mut done = Some(done);
    el.add_timer_at(el.cached_now(), move |el, state, _| {
        // Deliver the remaining notices before `done`: a turn that is nested in one `on_close` can
        // get here before the other connections' `on_close` has run.
        registry.notify(el, state);
        if let Some(done) = done.take().filter(|_| registry.belongs_to(el)) {
            registry.shutting_down.update(|count| count - 1);
            done(el, state);
        }
        Next::Stop
    });
}
