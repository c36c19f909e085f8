//! Closing every listener and connection of a loop.

use std::time::Duration;

use ae_core::{ApiState, EventLoop, Next};

use crate::hub::Hub;
use crate::{Reason, listener};

pub(crate) fn shutdown<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    grace: Duration,
    done: impl FnOnce(&mut EventLoop<S, B>, &mut S) + 'static,
) {
    Hub::install(el);
    Hub::of(el).shutting_down.update(|count| count + 1);
    let listeners: Vec<_> = Hub::of(el).listeners.borrow().keys().copied().collect();
    for listener in listeners {
        _ = listener::close(el, listener);
    }
    let connections = Hub::of(el).all();
    let grace = if connections.is_empty() { Duration::ZERO } else { grace };
    let timer = el.call_after(grace, |el, _| {
        for connection in Hub::of(el).all() {
            let reason = connection.state().reason_when_cut_off();
            connection.finish(el, reason);
        }
        let mut done = Some(done);
        el.add_timer_at(el.cached_now(), move |el, state, _| {
            // A turn that is nested in one `on_close` can get here before the others were called.
            Hub::deliver(el, state);
            if let Some(done) = done.take() {
                Hub::of(el).shutting_down.update(|count| count - 1);
                done(el, state);
            }
            Next::Stop
        });
    });
    Hub::of(el).shutdowns.borrow_mut().push(timer);
    for connection in connections {
        connection.close(el, Reason::Shutdown);
    }
}
