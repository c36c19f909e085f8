//! All that belongs to one connection, and the calls that its machine has made on its transport.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask, TimerId};

use super::service::BoundService;
use super::table::Keyed;
use crate::machine::{Call, Close, Event, Machine, Step};
use crate::transport::{Filtered, Lookup, SigpipeGuard, Transport, Wire};
use crate::{Address, Conn};

/// The most that one connection sends in a turn. One chunk of a file or one pipe may go past it.
const SEND_PER_TURN: usize = 1 << 20;

/// The contents of a connection's slot. Only [`Registry::with`](super::Registry::with) can change it.
pub(crate) struct Connection<S, B> {
    pub(super) key: Conn,
    pub(super) service: Rc<BoundService<S, B>>,
    /// The count of connections of the listener or the service at which this one began.
    pub(super) counted_in: Rc<Cell<usize>>,
    pub(crate) machine: Machine,
    pub(super) link: Link,
    /// The timer, and whether it is a background one.
    pub(super) timer: Option<(TimerId, bool)>,
    /// The directions in which the transport is being watched.
    pub(super) interest: Mask,
    pub(super) queued: Queued,
}

/// In which of the registry's queues a connection is.
#[derive(Default)]
pub(super) struct Queued {
    pub(super) flush: bool,
    pub(super) notices: bool,
    pub(super) handshake: bool,
}

impl<S, B> Keyed for Connection<S, B> {
    #[inline]
    fn key(&self) -> Conn {
        self.key
    }
}

pub(super) enum Link {
    Dialing(Box<Dialer>),
    Connected(Transport),
    None,
}

/// What a connection has until one of its attempts to connect succeeds.
#[derive(Default)]
pub(super) struct Dialer {
    pub(super) lookup: Option<Lookup>,
    pub(super) filter: Option<Box<Filtered>>,
    pub(super) untried: VecDeque<Address>,
    pub(super) attempts: Vec<(Address, Wire)>,
    /// The timer that starts the next attempt, or repeats one that met a full backlog.
    pub(super) timer: Option<TimerId>,
    /// The error to report if every attempt fails.
    pub(super) error: Option<io::Error>,
}

impl Dialer {
    pub(super) fn cancel<S: 'static, B: ApiState>(self, el: &mut EventLoop<S, B>) {
        self.lookup.into_iter().for_each(|lookup| lookup.cancel(el));
        self.timer.map(|timer| el.cancel_timer(timer));
        self.attempts.into_iter().for_each(|(_, wire)| wire.close(el, Close::Reset));
    }
}

impl<S, B> Connection<S, B> {
    pub(crate) fn transport(&self) -> Option<&Transport> {
        if let Link::Connected(transport) = &self.link { Some(transport) } else { None }
    }

    /// Returns the socket, which a connect to a single address has from the start.
    pub(crate) fn wire(&self) -> Option<&Wire> {
        match &self.link {
            Link::Dialing(dialer) if dialer.lookup.is_none() => {
                dialer.attempts.first().map(|one| &one.1)
            }
            _ => self.transport().map(|transport| &transport.wire),
        }
    }

    pub(crate) fn filter(&self) -> Option<&Filtered> {
        match &self.link {
            Link::Dialing(dialer) => dialer.filter.as_deref(),
            _ => self.transport()?.filter.as_deref(),
        }
    }

    /// How many bytes the connection counts as towards the loop's budget.
    pub(super) fn memory(&self) -> usize {
        self.machine.memory() + self.filter().map_or(0, Filtered::memory)
    }

    /// Moves the input that is waiting to blocks of its own size.
    pub(super) fn tighten(&mut self) {
        self.machine.handle_call(Call::Tighten);
        self.transfer(|_, transport| transport.filter.as_deref_mut().map(Filtered::tighten));
    }

    /// Lends the transport for a call. Every call goes through here, so the machine always knows what
    /// the filter holds.
    #[inline]
    pub(super) fn transfer<T>(
        &mut self,
        call: impl FnOnce(&mut Machine, &mut Transport) -> T,
    ) -> Option<T> {
        let Link::Connected(transport) = &mut self.link else { return None };
        let result = call(&mut self.machine, transport);
        if let Some(filter) = &mut transport.filter {
            self.machine.handle_filter(filter.take_state());
        }
        Some(result)
    }
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    /// Reads up to `most` bytes into the machine's input. Returns how many bytes were added, and
    /// whether they filled the space, in which case the socket may have more.
    #[inline]
    pub(super) fn read(&mut self, el: &mut EventLoop<S, B>, most: usize) -> (usize, bool) {
        let discarding = self.machine.is_closing();
        let read = self.transfer(|machine, transport| {
            machine.handle_read(most, |space| transport.receive(el, space, discarding))
        });
        read.unwrap_or_default()
    }

    /// Lets the filter go on with its handshake, if one is under way.
    pub(super) fn handshake(&mut self, el: &mut EventLoop<S, B>) {
        if !self.machine.is_handshaking() {
            return;
        }
        self.transfer(|machine, transport| {
            let result =
                machine.poll_early_input().and_then(|early| transport.handshake(el, early));
            machine.handle_event(Event::Handshake(result));
            // A request that has come with the end of the handshake is served before a stop too.
            if machine.is_catching_up() {
                transport.wire.mark_input(el);
            }
        });
    }

    /// Begins the connection's part in a shutdown, which comes after the input that has arrived by now.
    pub(super) fn shut_down(&mut self, el: &mut EventLoop<S, B>) {
        self.transport().inspect(|transport| transport.wire.mark_input(el));
        self.machine.handle_call(Call::Shutdown);
    }

    /// Sends what the turn has queued, and takes the steps of a close.
    #[inline]
    pub(super) fn send(&mut self, el: &mut EventLoop<S, B>, guard: &mut SigpipeGuard) {
        let mut budget = SEND_PER_TURN;
        while let Some(step) = self.machine.poll_step().filter(|_| budget > 0) {
            if step != Step::Send {
                self.take_step(el, step);
                continue;
            }
            let before = self.machine.queue().len();
            self.transfer(|machine, transport| {
                let sent = transport.send(
                    el,
                    machine.output_to_send(),
                    (budget, machine.plain_output()),
                    guard,
                );
                machine.handle_sent(sent);
            });
            budget = budget.saturating_sub((before - self.machine.queue().len()) as usize);
        }
    }

    /// Makes a call other than a send on the transport, and gives the machine its result.
    pub(super) fn take_step(&mut self, el: &mut EventLoop<S, B>, step: Step) {
        self.transfer(|machine, transport| {
            machine.handle_event(match step {
                Step::Send => unreachable!("only the flush sends"),
                Step::PassOn { last } => Event::PassedOn(transport.pass_on(el, last)),
                Step::Probe => Event::Probed(transport.probe(el)),
                Step::End => {
                    transport.wire.send_end();
                    Event::EndSent
                }
            });
        });
    }

    /// How many of the bytes that the transport took have not reached the peer's system. Until the
    /// connection has been made it has none of the user's, although Linux counts the SYN.
    pub(crate) fn undelivered(&mut self, el: &mut EventLoop<S, B>) -> usize {
        let has_been_open = self.machine.has_been_open();
        self.transfer(|_, transport| transport.undelivered(el))
            .filter(|_| has_been_open)
            .unwrap_or(0)
    }

    /// Closes whatever the connection has open.
    pub(super) fn close(&mut self, el: &mut EventLoop<S, B>, close: Close) {
        let is_asked = self.service.callbacks.on_close.is_some() && close != Close::Clean;
        let undelivered = if is_asked { self.undelivered(el) } else { 0 };
        let has_failed =
            self.machine.final_error().is_some_and(|error| error.raw_os_error().is_some());
        match std::mem::replace(&mut self.link, Link::None) {
            Link::Connected(mut transport) => {
                let (filter, is_handshaking) =
                    (transport.filter.as_mut(), !self.machine.was_connected());
                let filter = filter.filter(|_| is_asked && has_failed);
                let alert = filter
                    .and_then(|filter| filter.find_alert(&transport.wire, el, is_handshaking));
                self.machine.handle_event(Event::Closed { undelivered, alert });
                transport.close(el, close);
            }
            Link::Dialing(dialer) => dialer.cancel(el),
            Link::None => {}
        }
        self.counted_in.update(|count| count - 1);
    }
}
