//! Connecting: the lookup of a name, and staggered attempts on its addresses ("Happy Eyeballs", RFC
//! 8305). A connect to an address is the same with one attempt.
//!
//! The connection exists from the start, so its key, its output queue and its timeout cover the lookup
//! and all attempts. It gets the socket of the first attempt that succeeds.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Mask};

use super::connection::{Connection, Dialer, Link};
use super::registry::Registry;
use super::service::BoundService;
use super::{callbacks, open};
use crate::machine::{Close, Event, Origin};
use crate::transport::{Lookup, Progress, Transport, Wire};
use crate::{Address, Conn};

/// How long an attempt runs before the next one starts in parallel.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// The shortest and the longest time after which a connect that met a full backlog is repeated.
const RETRY: [Duration; 2] = [Duration::from_millis(1), Duration::from_millis(50)];

pub(crate) fn connect<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Conn> {
    let (registry, name) = (Registry::of_own(el), address.name()?);
    let ip = address
        .tcp()
        .filter(|_| service.callbacks.new_filter.is_some())
        .map(|tcp| tcp.ip().to_string());
    let filter = service.new_filter(name.map(|name| name.0).or(ip.as_deref()))?;
    let mut dialer = Box::new(Dialer { filter, ..Dialer::default() });
    let key =
        registry.insert(Rc::clone(&service), Origin::Outgoing, matches!(address, Address::Unix(_)));
    let started = match name {
        Some(name) => {
            Lookup::start(el, service.callbacks.resolver.as_ref(), name, move |el, found| {
                advance(el, key, |dialer, _| match found {
                    Ok(addresses) => {
                        dialer.untried.extend(addresses.into_iter().map(Address::from))
                    }
                    Err(error) => dialer.error = Some(error),
                });
            })
            .map(|lookup| dialer.lookup = Some(lookup))
        }
        None => Wire::for_target(el, address, &service.policy.limits)
            .and_then(|wire| attempt(&mut dialer, el, key, (address.clone(), wire), RETRY[0])),
    };
    started.inspect_err(|_| registry.withdraw(key))?;
    // An immediate refusal reaches the user through `on_close`, just as a later one does.
    registry.with(el, key, |connection, _| {
        let refusal = dialer.error.take();
        connection.link = Link::Dialing(dialer);
        refusal.into_iter().for_each(|error| connection.machine.handle_event(Event::Failed(error)));
    });
    Ok(key)
}

/// Starts a connect, or repeats it. A refusal is recorded, and only a failure to watch is returned.
fn attempt<S: 'static, B: ApiState>(
    dialer: &mut Dialer,
    el: &mut EventLoop<S, B>,
    key: Conn,
    (target, wire): (Address, Wire),
    retry: Duration,
) -> io::Result<()> {
    let (outcome, own) = (wire.connect(&target), target.clone());
    let watched = match outcome {
        Progress::Failed(error) => {
            record_error(dialer, error);
            wire.close(el, Close::Clean);
            return Ok(());
        }
        // Unlike TCP, the kernel does not try again by itself.
        Progress::Backlogged => {
            dialer.timer = Some(el.call_after(retry, move |el, _| {
                advance(el, key, |dialer, el| {
                    let again = dialer.attempts.pop().expect("the attempt waits for this timer");
                    let repeated = attempt(dialer, el, key, again, (2 * retry).min(RETRY[1]));
                    repeated.unwrap_or_else(|error| record_error(dialer, error));
                });
                check(el, key, None);
            }));
            Ok(())
        }
        _ => wire.on_ready(el, Mask::WRITABLE, move |el, _| check(el, key, Some(&own))),
    };
    match watched {
        Ok(()) => dialer.attempts.push((target, wire)),
        Err(_) => wire.close(el, Close::Reset),
    }
    watched
}

/// Keeps the latest error, but never replaces a refusal: a refusal says more than the failure of an
/// address family that this machine has no route for.
fn record_error(dialer: &mut Dialer, error: io::Error) {
    if dialer.error.as_ref().is_none_or(|first| first.kind() != io::ErrorKind::ConnectionRefused) {
        dialer.error = Some(error);
    }
}

/// Lets `change` edit the dialer. Then starts the next attempt, or fails the connection if no address
/// and no attempt is left.
fn advance<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    key: Conn,
    change: impl FnOnce(&mut Dialer, &mut EventLoop<S, B>),
) {
    Registry::of_own(el).with(el, key, |Connection { link, machine, service, .. }, el| {
        let Link::Dialing(dialer) = link else { return };
        dialer.timer.take().map(|timer| el.cancel_timer(timer));
        change(dialer, el);
        let running = dialer.attempts.len();
        while dialer.attempts.len() == running
            && let Some(target) = dialer.untried.pop_front()
        {
            let wire = Wire::for_target(el, &target, &service.policy.limits);
            let started = wire.and_then(|wire| attempt(dialer, el, key, (target, wire), RETRY[0]));
            started.unwrap_or_else(|error| record_error(dialer, error));
        }
        if !dialer.untried.is_empty() {
            dialer.timer = Some(el.call_after(ATTEMPT_DELAY, move |el, _| try_next(el, key)));
        }
        if let Some(error) = dialer.error.take_if(|_| dialer.attempts.is_empty()) {
            machine.handle_event(Event::Failed(error));
        }
    });
}

fn try_next<S: 'static, B: ApiState>(el: &mut EventLoop<S, B>, key: Conn) {
    advance(el, key, |_, _| {});
}

/// Runs a connection's timer. A connect that has an outcome does not time out, even if the loop has not
/// polled since (rule 4).
pub(super) fn on_timer<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    state: &mut S,
    key: Conn,
) {
    if Registry::of_own(el).peek(key, |one| matches!(one.link, Link::Dialing(_))) == Some(true) {
        check(el, key, None);
    }
    callbacks::on_timer(el, state, key);
}

/// Acts on the first outcome among the attempts, or `only` on that of one target.
pub(super) fn check<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    key: Conn,
    only: Option<&Address>,
) {
    let refusal = Registry::of_own(el).with(el, key, |connection, el| {
        let Link::Dialing(dialer) = &mut connection.link else { return None };
        // An attempt that waits for room in a backlog has not begun.
        let has_begun = |wire: &Wire| dialer.timer.is_none() || !wire.is_unix();
        let attempts = dialer
            .attempts
            .iter()
            .enumerate()
            .filter(|(_, one)| only.is_none_or(|only| *only == one.0) && has_begun(&one.1));
        let mut outcomes = attempts.map(|(index, (_, wire))| (index, wire.connect_outcome()));
        let (index, outcome) =
            outcomes.find(|(_, outcome)| !matches!(outcome, Progress::Pending))?;
        let (_, wire) = dialer.attempts.remove(index);
        let reset = match (outcome, &wire) {
            (Progress::Connected(reset), wire) => open::watch(el, wire, key).map(|()| reset),
            (Progress::Failed(error), _) => Err(error),
            _ => unreachable!("an attempt that has an outcome has connected or failed"),
        };
        let Ok(reset) = reset else {
            wire.close(el, Close::Reset);
            return reset.err();
        };
        let filter = dialer.filter.take();
        std::mem::take(&mut **dialer).cancel(el);
        open::connect(connection, Transport { wire, filter });
        connection.handshake(el);
        reset.into_iter().for_each(|error| connection.machine.handle_event(Event::Failed(error)));
        None
    });
    if let Some(error) = refusal.flatten() {
        advance(el, key, |dialer, _| record_error(dialer, error));
    }
}
