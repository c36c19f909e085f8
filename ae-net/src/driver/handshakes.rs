//! The handshakes of filters, of which each turn does a bounded part.
//!
//! A handshake can take a thousand times as long as a request. So a connection whose handshake can go
//! on waits in a queue, which is served only after the turn's replies have been sent.

use std::time::Duration;

use ae_core::{ApiState, EventLoop};

use super::registry::Registry;
use crate::machine::Event;
use crate::transport::SigpipeGuard;

const STEPS_PER_TURN: usize = 64;
/// No step begins once a turn's steps have taken this long, unless the rest of the turn has taken more
/// than four times as long. Handshakes thus get a fifth of a loop that is busy with other work.
const TIME_PER_TURN: Duration = Duration::from_micros(250);

#[inline(never)]
pub(super) fn advance<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    guard: &mut SigpipeGuard,
) {
    let start = el.now();
    let share =
        registry.handshakes_paused_at.take().map_or(Duration::ZERO, |paused| (start - paused) / 4);
    for _ in 0..STEPS_PER_TURN {
        let Some((key, since)) = registry.to_handshake.borrow_mut().pop_front() else { return };
        registry.with(el, key, |connection, el| {
            connection.queued.handshake = false;
            if connection.machine.is_handshaking() {
                connection.machine.handle_event(Event::Waited(el.now() - since));
                connection.handshake(el);
                connection.send(el, guard);
            }
        });
        if el.now() - start >= TIME_PER_TURN.max(share) {
            break;
        }
    }
    if !registry.to_handshake.borrow().is_empty() {
        registry.handshakes_paused_at.set(Some(el.now()));
        registry.schedule_notices(el);
    }
}
