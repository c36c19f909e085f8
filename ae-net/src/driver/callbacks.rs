//! Reading input, and calling the user's callbacks. A callback may panic, take a nested turn or
//! replace the loop, so the effects are applied before each call, and a guard reports its return.

use std::mem;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::budget;
use super::connection::Connection;
use super::registry::Registry;
use super::service::BoundService;
use crate::Conn;
use crate::machine::{Callback, Event, Notice, Offer, Step};
use crate::memory::MIN_LEND_LEN;

/// The most that one connection reads in a turn. The loop is level-triggered, so it reports the socket
/// again after the other connections have been served.
const READ_PER_TURN: usize = 256 << 10;
/// The limit that replaces `READ_PER_TURN` while the bytes only add to one long message, which costs
/// `on_data` nothing yet.
const MESSAGE_PER_TURN: usize = 1 << 20;

/// Input that is about to be offered. A read has added `len` bytes of it, and the socket may have more
/// if they `filled` the space.
struct Input<S, B> {
    offer: Offer,
    service: Rc<BoundService<S, B>>,
    len: usize,
    filled: bool,
}

pub(super) fn on_readable<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    state: &mut S,
    key: Conn,
) {
    let registry = Registry::of_own(el);
    // Halve the limits with a filter, because this function can then run twice in a turn: once for the
    // socket, and once for the input that the filter holds.
    let shift = u8::from(registry.peek(key, |one| one.filter().is_some()) == Some(true));
    let (mut total, mut most) = (0, READ_PER_TURN >> shift);
    loop {
        budget::make_room_to_read(&registry, el, key);
        let input = registry.with(el, key, |connection, el| read(connection, el, most - total));
        let Some(Input { offer, service, len, filled }) = input.flatten() else { break };
        let kept = offer_input(&registry, el, state, key, service, offer);
        if len == 0 {
            break;
        }
        total += len;
        most = if kept >= total { MESSAGE_PER_TURN } else { READ_PER_TURN } >> shift;
        if !filled || total >= most || !registry.belongs_to(el) {
            return;
        }
    }
    deliver(&registry, el, state, key, &[Notice::End]);
}

/// Reads up to `most` bytes if the connection wants any, and begins the offer that is due.
#[inline]
fn read<S: 'static, B: ApiState>(
    connection: &mut Connection<S, B>,
    el: &mut EventLoop<S, B>,
    most: usize,
) -> Option<Input<S, B>> {
    let machine = &mut connection.machine;
    // A handshake and a relay go on in the flush, and a turn that is nested in `on_data` reads nothing.
    let (len, filled) =
        if machine.wants_input() && (machine.partner_key().is_none() || machine.is_closing()) {
            connection.read(el, most)
        } else {
            machine.handle_event(Event::Readable);
            (0, false)
        };
    let Callback::Data(offer) = connection.machine.poll_callback(Notice::Input)? else {
        return None;
    };
    Some(Input { offer, service: Rc::clone(&connection.service), len, filled })
}

/// Calls `on_data` with the input, and again with the rest for as long as it consumes something.
/// Returns how many bytes are left.
#[inline]
fn offer_input<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    state: &mut S,
    key: Conn,
    service: Rc<BoundService<S, B>>,
    offer: Offer,
) -> usize {
    if offer.input.len() >= MIN_LEND_LEN {
        registry.offered_block.replace(offer.input.block().map(|block| (key, Rc::clone(block))));
    }
    let mut running = Running { registry, el, key, callback: Callback::Data(offer) };
    let Running { el, callback: Callback::Data(offer), .. } = &mut running else {
        unreachable!("it was made just now")
    };
    loop {
        let rest = &offer.input[offer.consumed..];
        let used = (service.callbacks.on_data)(el, state, key, rest).min(rest.len());
        (offer.consumed, offer.declined) = (offer.consumed + used, used == 0);
        let goes_on = || {
            registry.belongs_to(el)
                && registry.peek(key, |one| one.machine.offers_input()) == Some(true)
        };
        if used == 0 || used == rest.len() || !goes_on() {
            return rest.len() - used;
        }
    }
}

/// Runs the callback of each of `notices` that is due, once.
pub(super) fn deliver<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    state: &mut S,
    key: Conn,
    notices: &[Notice],
) {
    let mut notices = notices.iter();
    while notices.len() > 0
        && registry.belongs_to(el)
        && let Some(Some((callback, service))) = registry.with(el, key, |connection, _| {
            let callback = notices.find_map(|&notice| connection.machine.poll_callback(notice))?;
            Some((callback, Rc::clone(&connection.service)))
        })
    {
        match callback {
            Callback::Data(offer) => _ = offer_input(registry, el, state, key, service, offer),
            Callback::Read => on_readable(el, state, key),
            callback => {
                let Running { el, callback, .. } = &mut Running { registry, el, key, callback };
                let callbacks = &service.callbacks;
                match callback {
                    Callback::Open => callbacks.on_open.as_ref().map(|f| f(el, state, key)),
                    Callback::Shutdown => callbacks.on_shutdown.as_ref().map(|f| f(el, state, key)),
                    Callback::Drained => callbacks.on_drained.as_ref().map(|f| f(el, state, key)),
                    Callback::End(rest) => {
                        callbacks.on_end.as_ref().map(|f| f(el, state, key, rest))
                    }
                    Callback::Close(reason) => callbacks
                        .on_close
                        .as_ref()
                        .zip(reason.take())
                        .map(|(f, why)| f(el, state, key, why)),
                    Callback::Data(_) | Callback::Read => None,
                };
            }
        }
    }
}

/// Delivers the notices of the queued connections. One that is queued meanwhile waits for the next
/// turn.
pub(super) fn notify<S: 'static, B: ApiState>(el: &mut EventLoop<S, B>, state: &mut S) {
    let registry = Registry::of_own(el);
    let count = registry.to_notify.borrow().len();
    for _ in 0..count {
        let Some(key) = registry.to_notify.borrow_mut().pop_front() else { break };
        // Set another timer for the rest of the queue: the callback may nest a turn, and that turn
        // cannot run the timer that is running now.
        if !registry.to_notify.borrow().is_empty() {
            registry.schedule_notices(el);
        }
        registry.unqueue(key);
        deliver(&registry, el, state, key, &Notice::ALL);
        if !registry.belongs_to(el) {
            break;
        }
    }
}

pub(super) fn on_timer<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    state: &mut S,
    key: Conn,
) {
    let (registry, now) = (Registry::of_own(el), el.now());
    let probe = |el: &mut _, key| {
        registry.with(el, key, |connection, el| connection.take_step(el, Step::Probe))
    };
    let Some((needs_probe, partner)) =
        registry.peek(key, |one| (one.machine.needs_probe(now), one.machine.partner_key()))
    else {
        return;
    };
    // A relay is not idle while the other side's peer is taking bytes.
    partner.filter(|_| needs_probe).map(|partner| probe(el, partner));
    // The next timer is set before `on_timeout` is called, so that a nested turn has one too.
    let timeout = registry.with(el, key, |connection, el| {
        connection.timer.take().map(|(id, _)| el.cancel_timer(id));
        if needs_probe {
            connection.take_step(el, Step::Probe);
        }
        // Timers can run twice with no poll between them, so the last input may be unread (rule 1).
        if connection.machine.has_failed()
            && connection.wire().is_some_and(|wire| wire.unread(el) > 0)
        {
            connection.machine.handle_event(Event::Readable);
        }
        connection.machine.handle_timeout(now).zip(connection.service.callbacks.on_timeout.clone())
    });
    if let Some((reason, on_timeout)) = timeout.flatten() {
        on_timeout(el, state, key, reason);
    }
}

/// The guard of a running callback. Dropping it, on return or on unwind, tells the machine that the
/// callback has ended, and gives back the input that was not consumed.
struct Running<'a, S: 'static, B: ApiState> {
    registry: &'a Registry<S, B>,
    el: &'a mut EventLoop<S, B>,
    key: Conn,
    callback: Callback,
}

impl<S: 'static, B: ApiState> Drop for Running<'_, S, B> {
    #[inline]
    fn drop(&mut self) {
        let callback = mem::replace(&mut self.callback, Callback::Read);
        match &callback {
            Callback::Close(_) => return self.registry.release(self.key),
            Callback::Data(offer) if offer.input.len() >= MIN_LEND_LEN => {
                _ = self.registry.offered_block.take()
            }
            _ => {}
        }
        self.registry
            .with(self.el, self.key, |connection, _| connection.machine.handle_return(callback));
    }
}
