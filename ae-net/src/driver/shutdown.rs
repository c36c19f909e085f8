//! Closing every listener and connection of a loop.

use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Next};

use super::{Hub, listener};
use crate::machine::{Machine, Step};

pub(crate) fn shutdown<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    grace: Duration,
    done: impl FnOnce(&mut EventLoop<S, B>, &mut S) + 'static,
) {
    let hub = Hub::install(el);
    hub.shutting_down.update(|count| count + 1);
    let listeners: Vec<_> = hub.listeners.borrow().keys().copied().collect();
    for listener in listeners {
        _ = listener::close(el, listener);
    }
    let connections = hub.table.borrow().unfinished();
    let grace = if connections.is_empty() { Duration::ZERO } else { grace };
    // The timer that calls `on_shutdown` is set for the cached time. Reading that first puts it ahead of
    // the end of the grace period, however long this thread is held up in between.
    el.cached_now();
    let for_timer = Rc::clone(&hub);
    let timer = el.call_after(grace, move |el, _| cut_off(el, for_timer, done));
    hub.shutdowns.borrow_mut().push(timer);
    for connection in connections {
        connection.update(el, Machine::shut_down);
    }
}

/// The grace period is over, or the last connection has closed.
fn cut_off<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    hub: Rc<Hub<S, B>>,
    done: impl FnOnce(&mut EventLoop<S, B>, &mut S) + 'static,
) {
    let connections = hub.table.borrow().unfinished();
    for connection in connections {
        // Whether the close was clean depends on what has left the backend and the kernel by now.
        if connection.machine().next_step() == Some(Step::EndFilter) {
            connection.take_step(el, Step::EndFilter);
        }
        connection.take_step(el, Step::Flush);
        connection.take_step(el, Step::Probe);
        connection.update(el, Machine::cut_off);
    }
    let mut done = Some(done);
    el.add_timer_at(el.cached_now(), move |el, state, _| {
        // A turn that is nested in one `on_close` can get here before the others were called.
        hub.notify(el, state);
        if let Some(done) = done.take().filter(|_| hub.is_in(el)) {
            hub.shutting_down.update(|count| count - 1);
            done(el, state);
        }
        Next::Stop
    });
}
