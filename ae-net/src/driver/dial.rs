//! Connecting to a host name: the lookup, and staggered attempts on its addresses ("Happy
//! Eyeballs", RFC 8305).
//!
//! The connection exists from the start, so its key, its output queue and its timeout cover the
//! lookup and all attempts. It gets the socket of the first attempt that succeeds.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Mask, TimerId};

use super::connection::Connection;
use super::open;
use super::registry::BoundService;
use crate::Conn;
use crate::machine::{Close, Origin};
use crate::transport::{Filtered, Lookup, Progress, Wire};

/// How long an attempt runs before the next one starts in parallel.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

/// The state of a connection to a host name that has no socket yet.
pub(super) struct Dialer {
    lookup: Lookup,
    filter: Option<Box<Filtered>>,
    untried: VecDeque<SocketAddr>,
    attempts: Vec<(SocketAddr, Wire)>,
    /// The timer that starts the next attempt.
    timer: Option<TimerId>,
    /// The error to report if every attempt fails.
    error: Option<io::Error>,
}

impl Dialer {
    /// Keeps the latest error, but never replaces a refusal: a refusal says more than the failure
    /// of an address family that this machine has no route for.
    fn record_error(&mut self, error: io::Error) {
        if self.error.as_ref().is_none_or(|first| first.kind() != io::ErrorKind::ConnectionRefused)
        {
            self.error = Some(error);
        }
    }

    fn cancel_timer<S, B: ApiState>(&mut self, el: &mut EventLoop<S, B>) {
        if let Some(timer) = self.timer.take() {
            _ = el.cancel_timer(timer);
        }
    }
}

pub(super) fn start<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    host: &str,
    port: u16,
    service: Rc<BoundService<S, B>>,
) -> io::Result<Conn> {
    let filter = service.new_filter(Some(host))?;
    let connection = open::create(service, Origin::Outgoing, false);
    let (waiting, resolver) =
        (Rc::clone(&connection), connection.service.callbacks.resolver.as_ref());
    let lookup = Lookup::start(el, resolver, (host, port), move |el, found| {
        waiting.on_lookup_done(el, found)
    })?;
    let (untried, attempts, timer, error) = Default::default();
    let dialer = Dialer { lookup, filter, untried, attempts, timer, error };
    connection.registry().dialers.borrow_mut().insert(connection.key, dialer);
    connection.registry().insert(&connection);
    connection.apply(el);
    Ok(connection.key)
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    fn take_dialer(&self) -> Option<Dialer> {
        self.registry().dialers.borrow_mut().remove(&self.key)
    }

    fn keep_dialer(&self, dialer: Dialer) {
        self.registry().dialers.borrow_mut().insert(self.key, dialer);
    }

    fn on_lookup_done(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        found: io::Result<VecDeque<SocketAddr>>,
    ) {
        let Some(mut dialer) = self.take_dialer() else { return };
        match found {
            Ok(addresses) => dialer.untried = addresses,
            Err(error) => dialer.record_error(error),
        }
        self.try_next(el, dialer);
    }

    /// Starts the next attempt, or fails the connection if no address and no attempt is left.
    fn try_next(self: &Rc<Self>, el: &mut EventLoop<S, B>, mut dialer: Dialer) {
        dialer.cancel_timer(el);
        while let Some(address) = dialer.untried.pop_front() {
            match self.start_attempt(el, address) {
                Ok(attempt) => {
                    dialer.attempts.push((address, attempt));
                    break;
                }
                Err(error) => dialer.record_error(error),
            }
        }
        if !dialer.untried.is_empty() {
            let connection = Rc::clone(self);
            dialer.timer = Some(el.call_after(ATTEMPT_DELAY, move |el, _| {
                connection
                    .take_dialer()
                    .into_iter()
                    .for_each(|dialer| connection.try_next(el, dialer));
            }));
        }
        let failure = dialer.error.take_if(|_| dialer.attempts.is_empty());
        self.keep_dialer(dialer);
        if let Some(error) = failure {
            self.update(el, |machine| machine.connect_failed(error));
        }
    }

    fn start_attempt(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        address: SocketAddr,
    ) -> io::Result<Wire> {
        let wire = Wire::for_target(el, &address.into(), &self.service.policy.limits)?;
        let connection = Rc::clone(self);
        let started = match wire.connect(&address.into()) {
            Progress::Failed(error) => Err(error),
            _ => wire.on_ready(el, Mask::WRITABLE, move |el, _| {
                connection.on_attempt_ready(el, address)
            }),
        };
        match started {
            Ok(()) => Ok(wire),
            Err(error) => {
                wire.close(el, Close::Clean);
                Err(error)
            }
        }
    }

    fn on_attempt_ready(self: &Rc<Self>, el: &mut EventLoop<S, B>, address: SocketAddr) {
        let Some(mut dialer) = self.take_dialer() else { return };
        let index = dialer.attempts.iter().position(|one| one.0 == address).expect("it is watched");
        match dialer.attempts[index].1.connect_outcome() {
            Progress::Pending | Progress::Backlogged => self.keep_dialer(dialer),
            Progress::Failed(error) => {
                dialer.attempts.remove(index).1.close(el, Close::Clean);
                dialer.record_error(error);
                self.try_next(el, dialer);
            }
            connected => {
                let wire = dialer.attempts.remove(index).1;
                let filter = dialer.filter.take();
                self.keep_dialer(dialer);
                self.stop_dialing(el);
                match open::give_socket(el, self, wire, filter) {
                    Ok(()) => self.note_connect(el, connected),
                    Err(error) => self.machine_mut().connect_failed(error),
                }
                self.apply(el);
            }
        }
    }

    /// Cancels the lookup and the timer, and closes every attempt.
    pub(super) fn stop_dialing(&self, el: &mut EventLoop<S, B>) {
        let Some(mut dialer) = self.take_dialer() else { return };
        dialer.cancel_timer(el);
        dialer.lookup.cancel(el);
        dialer.attempts.into_iter().for_each(|attempt| attempt.1.close(el, Close::Clean));
    }
}
