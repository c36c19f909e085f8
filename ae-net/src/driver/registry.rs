//! The owner of a loop's connections: the one way to reach a connection, and the one way it ends.
//!
//! A callback never runs inside one of the user's calls, where the user's state may be half updated.
//! Nor does it run during the flush, because what it wrote would be sent before the application's
//! hooks had seen it. The connection is queued here instead, and a timer with no delay runs the
//! callback.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;
use std::{io, ptr};

use ae_core::backend::Process;
use ae_core::{ApiState, EventLoop, Mask, Next, Time, TimerId};

use super::connection::{Connection, Link};
use super::service::{BoundService, Services};
use super::table::Table;
use crate::machine::{Event, Machine, Origin, Wake};
use crate::memory::{Block, Pool};
use crate::transport::Wire;
use crate::{Conn, Listener, error};

/// What the registry's timers call. It is given these, so that it need not know of callbacks.
pub(super) struct Timers<S, B> {
    pub(super) on_timeout: fn(&mut EventLoop<S, B>, &mut S, Conn),
    pub(super) on_notices: fn(&mut EventLoop<S, B>, &mut S),
}

pub(crate) struct Listening<S, B> {
    pub(crate) wire: Wire,
    pub(super) service: Rc<BoundService<S, B>>,
    /// Whether an accepted socket gets all of the service's options from the listener.
    pub(super) inherits_options: bool,
    /// The timer that ends the latest rest. It is set from a failed accept until one succeeds.
    pub(super) rest: Option<TimerId>,
}

/// The connections and listeners of one loop, and the work that is queued for them.
pub(crate) struct Registry<S, B> {
    /// A connection keeps its slot until `on_close` has returned. The table is never borrowed across
    /// a callback.
    table: RefCell<Table<Connection<S, B>>>,
    pub(super) listeners: RefCell<BTreeMap<Listener, Listening<S, B>>>,
    pub(crate) services: Services<S, B>,
    pub(crate) pool: Rc<Pool>,
    timers: Timers<S, B>,
    /// How many of the connections have not closed.
    pub(crate) count: Cell<usize>,
    /// How many of those outlast the clients in a shutdown.
    pub(super) lasting: Cell<usize>,
    pub(super) to_flush: RefCell<VecDeque<Conn>>,
    pub(super) to_notify: RefCell<VecDeque<Conn>>,
    /// The connections whose handshake can go on, and since when.
    pub(super) to_handshake: RefCell<VecDeque<(Conn, Time)>>,
    /// When the last turn left handshakes waiting, if it did.
    pub(super) handshakes_paused_at: Cell<Option<Time>>,
    notice_timer_is_set: Cell<bool>,
    pub(super) trim_timer_is_set: Cell<bool>,
    /// The process that last ran the loop.
    pub(super) process: Cell<Option<Process>>,
    /// The block of input that `on_data` is looking at and whose it is, if a write could share it.
    pub(crate) offered_block: RefCell<Option<(Conn, Rc<Block>)>>,
    /// The grace timers of the shutdowns under way. They fire at once when the last connection closes.
    pub(super) shutdowns: RefCell<Vec<TimerId>>,
    /// How many shutdowns have yet to call `done`.
    pub(super) shutting_down: Cell<usize>,
    /// Whether the shutdown has reached the connections that outlast the clients.
    pub(super) clients_are_done: Cell<bool>,
}

/// The loop's own reference to its registry. Dropping the loop closes the connections through it,
/// also while a callback has another reference.
struct Owner<S, B>(Rc<Registry<S, B>>);

impl<S, B> Drop for Owner<S, B> {
    fn drop(&mut self) {
        let (table, _listeners) = (self.0.table.take(), self.0.listeners.take());
        // A forked child that only drops the loop must leave its parent's sockets as they are.
        if self.0.process.get().is_none_or(Process::is_current) {
            let truncated = table.iter().filter(|one| one.machine.would_truncate());
            truncated.filter_map(|one| one.wire()).for_each(|wire| wire.reset_on_close());
        }
    }
}

impl<S: 'static, B: ApiState> Registry<S, B> {
    pub(super) fn new(el: &mut EventLoop<S, B>, timers: Timers<S, B>) -> Rc<Self> {
        let registry = Rc::new(Registry {
            table: RefCell::default(),
            listeners: RefCell::default(),
            services: Services(RefCell::default()),
            pool: Rc::default(),
            timers,
            count: Cell::default(),
            lasting: Cell::default(),
            clients_are_done: Cell::default(),
            to_flush: RefCell::default(),
            to_notify: RefCell::default(),
            to_handshake: RefCell::default(),
            handshakes_paused_at: Cell::default(),
            notice_timer_is_set: Cell::default(),
            trim_timer_is_set: Cell::default(),
            process: Cell::new(Process::current().ok()),
            offered_block: RefCell::default(),
            shutdowns: RefCell::default(),
            shutting_down: Cell::default(),
        });
        el.set_extension(Owner(Rc::clone(&registry)));
        registry
    }

    #[inline]
    pub(crate) fn of(el: &EventLoop<S, B>) -> Option<&Rc<Self>> {
        el.extension::<Owner<S, B>>().map(|owner| &owner.0)
    }

    /// Returns the registry of a loop that has one, such as the loop that calls one of its handlers.
    #[inline]
    pub(super) fn of_own(el: &EventLoop<S, B>) -> Rc<Self> {
        Rc::clone(Self::of(el).expect("the loop has been given a service"))
    }

    /// Whether `el` is this registry's loop. It is not if a callback has swapped in another loop.
    #[inline]
    pub(super) fn belongs_to(&self, el: &EventLoop<S, B>) -> bool {
        Self::of(el).is_some_and(|registry| ptr::eq(&**registry, self))
    }

    /// Adds a connection that has no link yet.
    pub(super) fn insert(
        &self,
        service: Rc<BoundService<S, B>>,
        origin: Origin,
        is_unix: bool,
    ) -> Conn {
        self.count.update(|count| count + 1);
        self.lasting.update(|count| count + usize::from(service.policy.limits.outlasts_clients));
        let counted_in = Rc::clone(&service.connections);
        counted_in.update(|count| count + 1);
        let machine = Machine::new(Rc::clone(&service.policy), origin, is_unix);
        let (timer, interest, queued) = Default::default();
        let link = Link::None;
        self.table.borrow_mut().insert(|key| Connection {
            key,
            service,
            counted_in,
            machine,
            link,
            timer,
            interest,
            queued,
        })
    }

    /// Takes back a connection that nobody has been told of, and that has no link.
    pub(super) fn withdraw(&self, key: Conn) {
        self.peek(key, |connection| {
            connection.counted_in.update(|count| count - 1);
            self.uncount(connection);
        });
        self.release(key);
    }

    /// Frees the slot of a connection that has closed.
    pub(super) fn release(&self, key: Conn) {
        self.table.borrow_mut().remove(key);
    }

    /// Records that a connection has left `to_notify`, so that the next notice queues it again.
    pub(super) fn unqueue(&self, key: Conn) {
        self.table.borrow_mut().get_mut(key).into_iter().for_each(|one| one.queued.notices = false);
    }

    pub(super) fn keys(&self) -> Vec<Conn> {
        self.survey(|connection| Some(connection.key))
    }

    /// Returns what `look` finds in the connections that have not closed.
    pub(super) fn survey<T, C: FromIterator<T>>(
        &self,
        look: impl Fn(&Connection<S, B>) -> Option<T>,
    ) -> C {
        self.table.borrow().iter().filter(|one| !one.machine.is_closed()).filter_map(look).collect()
    }

    #[inline]
    pub(crate) fn peek<T>(
        &self,
        key: Conn,
        look: impl FnOnce(&Connection<S, B>) -> T,
    ) -> Option<T> {
        self.table.borrow().get(key).map(look)
    }

    /// Lends a connection to `event`, and applies the effects to the loop and to a relay's other
    /// side. It returns `None` if the key is stale, and calls no callback.
    #[inline]
    pub(crate) fn with<T>(
        &self,
        el: &mut EventLoop<S, B>,
        key: Conn,
        event: impl FnOnce(&mut Connection<S, B>, &mut EventLoop<S, B>) -> T,
    ) -> Option<T> {
        let mut table = self.table.borrow_mut();
        let connection = table.get_mut(key)?;
        let result = event(connection, el);
        // Computing all the effects for each event would be most of the work for a small message.
        let machine = &connection.machine;
        if machine.is_steady() && connection.interest == Mask::READABLE && !machine.has_timeouts() {
            self.flush_later(key, !machine.queue().is_empty(), &mut connection.queued.flush);
        } else {
            drop(table);
            self.apply(el, key);
        }
        Some(result)
    }

    /// Like [`with`](Self::with), for one of the user's calls, which fails if the connection has closed.
    #[inline]
    pub(crate) fn with_open<T>(
        &self,
        el: &mut EventLoop<S, B>,
        key: Conn,
        call: impl FnOnce(&mut Connection<S, B>, &mut EventLoop<S, B>) -> io::Result<T>,
    ) -> io::Result<T> {
        let result =
            self.with(el, key, |one, el| (!one.machine.is_closed()).then(|| call(one, el)));
        result.flatten().unwrap_or_else(|| Err(error::stale()))
    }

    fn apply(&self, el: &mut EventLoop<S, B>, key: Conn) {
        let mut table = self.table.borrow_mut();
        let Some(connection) = table.get_mut(key) else { return };
        // A callback may have swapped `el` for another loop. The connection's own loop may run again,
        // so leave the effects to its next flush.
        if !self.belongs_to(el) {
            return self.flush_later(key, true, &mut connection.queued.flush);
        }
        if connection.machine.is_steady() && connection.interest == Mask::READABLE {
            self.flush_later(
                key,
                !connection.machine.queue().is_empty(),
                &mut connection.queued.flush,
            );
            let wake = connection.machine.poll_wake(|| el.now());
            return self.set_timer(el, key, &mut connection.timer, wake);
        }
        if connection.machine.is_catching_up() {
            let is_behind =
                connection.transport().is_some_and(|transport| transport.has_marked_input(el));
            connection.machine.handle_backlog(is_behind);
        }
        let mut effects = connection.machine.poll_effects(|| el.now());
        if let Link::Connected(transport) = &connection.link
            && effects.close.is_none()
            && std::mem::replace(&mut connection.interest, effects.interest) != effects.interest
            && let Err(error) = transport.wire.watch(el, effects.interest)
        {
            connection.machine.handle_event(Event::Unwatchable(error));
            effects = connection.machine.poll_effects(|| el.now());
        }
        self.set_timer(el, key, &mut connection.timer, effects.wake);
        self.flush_later(key, effects.flush, &mut connection.queued.flush);
        if effects.handshake && !std::mem::replace(&mut connection.queued.handshake, true) {
            self.to_handshake.borrow_mut().push_back((key, el.now()));
        }
        if let Some(close) = effects.close {
            connection.close(el, close);
            self.uncount(connection);
        }
        // A failed connect keeps its key for a turn even without `on_close`, so that `relay` can still
        // find it.
        let is_over = effects.close.is_some()
            && connection.service.callbacks.on_close.is_none()
            && connection.machine.was_connected();
        let notifies =
            effects.notify && !is_over && !std::mem::replace(&mut connection.queued.notices, true);
        let news = connection.machine.poll_partner();
        drop(table);
        if let Some((partner, summary)) = news {
            self.with(el, partner, |partner, _| partner.machine.handle_partner(summary));
        }
        // The last connection to close ends the grace period of every shutdown.
        if effects.close.is_some() && self.count.get() == 0 {
            self.shutdowns
                .take()
                .into_iter()
                .for_each(|timer| _ = el.reset_timer(timer, Duration::ZERO));
        }
        if is_over {
            self.release(key);
        } else if notifies {
            self.to_notify.borrow_mut().push_back(key);
            self.schedule_notices(el);
        }
    }

    fn uncount(&self, connection: &Connection<S, B>) {
        self.count.update(|count| count - 1);
        self.lasting
            .update(|count| count - usize::from(connection.service.policy.limits.outlasts_clients));
    }

    /// Whether a connection of `service` may begin or go on, as far as a shutdown is concerned.
    pub(super) fn admits(&self, service: &BoundService<S, B>) -> bool {
        self.shutting_down.get() == 0
            || service.policy.limits.outlasts_clients && !self.clients_are_done.get()
    }

    #[inline]
    fn flush_later(&self, key: Conn, is_needed: bool, awaits_flush: &mut bool) {
        if is_needed && !std::mem::replace(awaits_flush, true) {
            self.to_flush.borrow_mut().push_back(key);
        }
    }

    /// Makes the timer fire no later than `wake`. A timer that is due too early is left alone and set
    /// again when it fires, so traffic does not touch the timer.
    fn set_timer(
        &self,
        el: &mut EventLoop<S, B>,
        key: Conn,
        timer: &mut Option<(TimerId, bool)>,
        wake: Option<Wake>,
    ) {
        if let Some(((id, background), wake)) = timer.zip(wake)
            && background == wake.background
            && el.timer_deadline(id).is_ok_and(|deadline| deadline <= wake.at)
        {
            return;
        }
        timer.take().map(|(id, _)| el.cancel_timer(id));
        let (Some(Wake { at, background }), fire) = (wake, self.timers.on_timeout) else { return };
        let id = match background {
            true => el.call_in_background(at, move |el, state| fire(el, state, key)),
            false => el.add_timer_at(at, move |el, state, _| {
                fire(el, state, key);
                Next::Stop
            }),
        };
        *timer = Some((id, background));
    }

    /// Sets a timer with no delay, which keeps the coming poll from sleeping and then delivers the
    /// notices.
    pub(super) fn schedule_notices(&self, el: &mut EventLoop<S, B>) {
        if !self.notice_timer_is_set.replace(true) {
            el.add_timer_at(el.cached_now(), |el, state, _| {
                let registry = Self::of_own(el);
                registry.notice_timer_is_set.set(false);
                (registry.timers.on_notices)(el, state);
                Next::Stop
            });
        }
    }
}
