//! The flush of each turn, which is the last before-sleep hook. It calls no callback, so nothing is
//! sent that the earlier hooks have not seen.

use std::rc::Rc;
use std::time::Duration;

use ae_core::backend::Process;
use ae_core::{ApiState, EventLoop};

use super::registry::Registry;
use super::{budget, handshakes, relay};
use crate::transport::SigpipeGuard;

/// Free memory that has not been needed for this long goes back to the system.
const TRIM_INTERVAL: Duration = Duration::from_millis(400);

pub(super) fn flush<S: 'static, B: ApiState>(
    registry: &Rc<Registry<S, B>>,
    el: &mut EventLoop<S, B>,
) {
    if registry.process.get().is_some_and(|process| !process.is_current()) {
        take_over_from_parent(registry);
    }
    let (count, mut guard) = (registry.to_flush.borrow().len(), SigpipeGuard::default());
    for _ in 0..count {
        let Some(key) = registry.to_flush.borrow_mut().pop_front() else { break };
        let relayed = registry.with(el, key, |connection, el| {
            connection.queued.flush = false;
            connection.send(el, &mut guard);
            connection.machine.partner_key()
        });
        relayed
            .flatten()
            .inspect(|&partner| relay::pass_on(registry, el, (key, partner), &mut guard));
        budget::make_room(registry, el, key, 0);
    }
    if !registry.to_handshake.borrow().is_empty() {
        handshakes::advance(registry, el, &mut guard);
    }
    #[allow(clippy::drop_non_drop, reason = "only on Linux has the guard anything to undo")]
    drop(guard);
    budget::enforce(registry, el);
    if !registry.to_flush.borrow().is_empty() {
        registry.schedule_notices(el);
    }
    if registry.pool.needs_trimming() && !registry.trim_timer_is_set.replace(true) {
        let registry = Rc::clone(registry);
        el.call_in_background(el.now() + TRIM_INTERVAL, move |el, _| {
            budget::tighten(&registry, el);
            registry.pool.trim();
            registry.trim_timer_is_set.set(false);
        });
    }
}

#[cold]
fn take_over_from_parent<S: 'static, B: ApiState>(registry: &Registry<S, B>) {
    registry.process.set(Process::current().ok());
    registry.pool.close_pipes();
    for key in registry.keys() {
        registry.peek(key, |connection| {
            connection.wire().inspect(|wire| wire.note_inherited()).is_some()
        });
    }
}
