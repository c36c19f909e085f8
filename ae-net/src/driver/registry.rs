//! The state that all the connections of one loop share: their table, the flush, and the callbacks
//! that are deferred.
//!
//! A callback never runs inside one of the user's calls, where the user's state may be half
//! updated. Nor does it run during the flush, because what it wrote would be sent before the
//! application's hooks had seen it. The connection is queued here instead, and a timer with no
//! delay runs the callback.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::rc::{Rc, Weak};
use std::time::Duration;
use std::{io, ptr};

use ae_core::backend::Process;
use ae_core::{ApiState, EventLoop, Next, TimerId};

use super::connection::Connection;
use super::dial::Dialer;
use super::table::Table;
use crate::machine::{Notice, Policy};
use crate::memory::{Block, Pool};
use crate::transport::{Filtered, SigpipeGuard};
use crate::{Conn, Listener, Service, error};

const SERVICES_REMEMBERED: usize = 8;
/// Free memory that has not been needed for this long goes back to the allocator.
const TRIM_INTERVAL: Duration = Duration::from_millis(500);

type Shared<S, B> = Rc<Connection<S, B>>;

/// A service that is bound to one loop, and shared by its connections there.
pub(crate) struct BoundService<S, B> {
    pub(super) callbacks: Service<S, B>,
    pub(super) policy: Rc<Policy>,
    pub(super) registry: Rc<Registry<S, B>>,
    /// How many connections use this service and have not closed.
    pub(super) connections: Cell<usize>,
}

impl<S, B> BoundService<S, B> {
    /// Fails if one more accepted connection would exceed `max_connections`.
    pub(super) fn check_room(&self) -> io::Result<()> {
        let most = self.policy.limits.max_connections;
        if self.connections.get() >= most {
            let message = format!("turned a client away: `max_connections` is {most}");
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, message));
        }
        Ok(())
    }

    /// Makes the filter for a new connection, if the service has one.
    pub(super) fn new_filter(&self, host: Option<&str>) -> io::Result<Option<Box<Filtered>>> {
        let Some(new) = &self.callbacks.new_filter else { return Ok(None) };
        Ok(Some(Filtered::new(new(host)?, Rc::clone(&self.registry.pool))))
    }

    /// Makes a copy with its own count of connections, because `max_connections` is per listener.
    pub(super) fn for_listener(&self) -> Rc<Self> {
        Rc::new(BoundService {
            callbacks: self.callbacks.clone(),
            policy: Rc::clone(&self.policy),
            registry: Rc::clone(&self.registry),
            connections: Cell::new(0),
        })
    }
}

/// The connections and listeners of one loop, and the work that is queued for them.
pub(crate) struct Registry<S, B> {
    pub(super) table: RefCell<Table<S, B>>,
    /// How many of the connections have not closed.
    count: Cell<usize>,
    to_flush: RefCell<VecDeque<Shared<S, B>>>,
    to_notify: RefCell<VecDeque<Shared<S, B>>>,
    notice_timer_is_set: Cell<bool>,
    trim_timer_is_set: Cell<bool>,
    /// The services that were bound most recently, newest first.
    services: RefCell<VecDeque<Weak<BoundService<S, B>>>>,
    /// The process that last ran the loop.
    process: Cell<Option<Process>>,
    /// Whether another process ran the loop before a fork.
    inherited: Cell<bool>,
    pub(super) pool: Rc<Pool>,
    /// The block of input that `on_data` is looking at, if a write could share it.
    pub(super) offered_block: RefCell<Option<Rc<Block>>>,
    /// Every listener.
    pub(super) listeners:
        RefCell<std::collections::BTreeMap<Listener, super::listener::Listening<S, B>>>,
    /// The connections to a host name that have no socket yet.
    pub(super) dialers: RefCell<HashMap<Conn, Dialer>>,
    /// The grace timers of the shutdowns under way. They fire at once when the last connection
    /// closes.
    pub(super) shutdowns: RefCell<Vec<TimerId>>,
    /// How many shutdowns have yet to call `done`.
    pub(super) shutting_down: Cell<usize>,
}

/// The loop's own reference to its registry. Connections and the registry refer to each other, and
/// dropping the `Owner` breaks that cycle.
struct Owner<S, B>(Rc<Registry<S, B>>);

impl<S, B> Drop for Owner<S, B> {
    fn drop(&mut self) {
        drop((self.0.table.take(), self.0.to_flush.take(), self.0.to_notify.take()));
        drop((self.0.dialers.take(), self.0.listeners.take()));
    }
}

/// # Forks
impl<S, B> Registry<S, B> {
    /// Whether this process is the one that last ran the loop. It is false in a forked child that
    /// has not taken a turn.
    pub(super) fn ran_in_this_process(&self) -> bool {
        self.process.get().is_none_or(Process::is_current)
    }

    /// Whether this process took the loop over from its parent.
    pub(super) fn was_inherited(&self) -> bool {
        self.inherited.get()
    }
}

impl<S: 'static, B: ApiState> Registry<S, B> {
    pub(crate) fn install(el: &mut EventLoop<S, B>) -> Rc<Self> {
        if let Some(registry) = Self::of(el) {
            return Rc::clone(registry);
        }
        let registry = Rc::new(Registry {
            table: RefCell::default(),
            count: Cell::default(),
            to_flush: RefCell::default(),
            to_notify: RefCell::default(),
            notice_timer_is_set: Cell::default(),
            trim_timer_is_set: Cell::default(),
            services: RefCell::default(),
            process: Cell::new(Process::current().ok()),
            inherited: Cell::default(),
            pool: Rc::default(),
            offered_block: RefCell::default(),
            listeners: RefCell::default(),
            dialers: RefCell::default(),
            shutdowns: RefCell::default(),
            shutting_down: Cell::default(),
        });
        el.set_extension(Owner(Rc::clone(&registry)));
        let flusher = Rc::clone(&registry);
        el.last_before_sleep(move |el, _| flusher.flush(el));
        registry
    }

    #[inline]
    pub(super) fn of(el: &EventLoop<S, B>) -> Option<&Rc<Self>> {
        el.extension::<Owner<S, B>>().map(|owner| &owner.0)
    }

    /// Whether `el` is this registry's loop. It is not if a callback has swapped in another loop.
    #[inline]
    pub(super) fn belongs_to(&self, el: &EventLoop<S, B>) -> bool {
        Self::of(el).is_some_and(|registry| ptr::eq(&**registry, self))
    }

    /// Checks that a listener or a connection may begin, and binds `service` to the loop. Clones of
    /// one service share one `BoundService`, because a copy would be larger than the connection.
    pub(crate) fn bind_service(
        el: &mut EventLoop<S, B>,
        service: Service<S, B>,
    ) -> io::Result<Rc<BoundService<S, B>>> {
        let registry = Self::install(el);
        if registry.shutting_down.get() > 0 {
            let message = "no listener or connection can begin until the shutdown is done";
            return Err(io::Error::new(io::ErrorKind::ConnectionAborted, message));
        }
        let mut services = registry.services.borrow_mut();
        let mut known = services.iter().filter_map(Weak::upgrade);
        if let Some(same) = known.find(|known| known.callbacks.same_as(&service)) {
            return Ok(same);
        }
        service.limits.validate()?;
        let policy = Rc::new(service.policy(Rc::clone(&registry.pool)));
        let service = Rc::new(BoundService {
            callbacks: service,
            policy,
            registry: Rc::clone(&registry),
            connections: Cell::new(0),
        });
        services.retain(|known| known.strong_count() > 0);
        services.push_front(Rc::downgrade(&service));
        services.truncate(SERVICES_REMEMBERED);
        Ok(service)
    }
}

/// # Finding and counting connections
impl<S: 'static, B: ApiState> Registry<S, B> {
    /// Finds a connection that has not closed.
    #[inline]
    pub(crate) fn find(el: &EventLoop<S, B>, key: Conn) -> io::Result<Shared<S, B>> {
        let found = Self::find_until_reported(el, key)?;
        let finished = found.machine().has_finished();
        if finished { Err(error::stale()) } else { Ok(found) }
    }

    /// Finds a connection whose `on_close` has not returned, even if the connection has closed.
    #[inline]
    pub(crate) fn find_until_reported(el: &EventLoop<S, B>, key: Conn) -> io::Result<Shared<S, B>> {
        Self::of(el).and_then(|registry| registry.table.borrow().get(key)).ok_or_else(error::stale)
    }

    pub(crate) fn count(el: &EventLoop<S, B>) -> usize {
        Self::of(el).map_or(0, |registry| registry.count.get())
    }

    pub(super) fn insert(&self, connection: &Shared<S, B>) {
        self.table.borrow_mut().insert(Rc::clone(connection));
        self.count.update(|count| count + 1);
        connection.service.connections.update(|count| count + 1);
    }

    /// Counts a connection as closed. The last one to close ends the grace period of every
    /// shutdown.
    pub(super) fn note_closed(&self, el: &mut EventLoop<S, B>) {
        self.count.update(|count| count - 1);
        if self.count.get() == 0 {
            for timer in self.shutdowns.take() {
                _ = el.reset_timer(timer, Duration::ZERO);
            }
        }
    }
}

/// # Work that is deferred until later in the turn
impl<S: 'static, B: ApiState> Registry<S, B> {
    #[inline]
    pub(super) fn flush_later(&self, connection: &Shared<S, B>) {
        if !connection.awaits_flush.replace(true) {
            self.to_flush.borrow_mut().push_back(Rc::clone(connection));
        }
    }

    /// Sends the queued output, as the last before-sleep hook. It calls no callback, so nothing is
    /// sent that the earlier hooks have not seen.
    fn flush(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if !self.ran_in_this_process() {
            self.process.set(Process::current().ok());
            self.inherited.set(true);
            self.pool.close_pipes();
        }
        let (count, mut guard) = (self.to_flush.borrow().len(), SigpipeGuard::default());
        for _ in 0..count {
            let Some(connection) = self.to_flush.borrow_mut().pop_front() else { break };
            connection.awaits_flush.set(false);
            connection.flush(el, &mut guard);
        }
        drop(guard);
        if !self.to_flush.borrow().is_empty() {
            self.schedule_notices(el);
        }
        self.trim_later(el);
    }

    fn trim_later(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if self.pool.needs_trimming() && !self.trim_timer_is_set.replace(true) {
            let registry = Rc::clone(self);
            el.call_in_background(el.now() + TRIM_INTERVAL, move |_, _| {
                registry.pool.trim();
                registry.trim_timer_is_set.set(false);
            });
        }
    }

    pub(super) fn notify_later(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        connection: &Shared<S, B>,
    ) {
        if !connection.awaits_notices.replace(true) {
            self.to_notify.borrow_mut().push_back(Rc::clone(connection));
            self.schedule_notices(el);
        }
    }

    /// Sets a timer with no delay, which keeps the coming poll from sleeping and then delivers the
    /// notices.
    fn schedule_notices(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if !self.notice_timer_is_set.replace(true) {
            let registry = Rc::clone(self);
            el.add_timer_at(el.cached_now(), move |el, state, _| {
                registry.notice_timer_is_set.set(false);
                registry.notify(el, state);
                Next::Stop
            });
        }
    }

    /// Delivers the notices of the queued connections. A connection that is queued meanwhile waits
    /// for the next turn.
    pub(super) fn notify(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        let count = self.to_notify.borrow().len();
        for _ in 0..count {
            let Some(connection) = self.to_notify.borrow_mut().pop_front() else { break };
            connection.awaits_notices.set(false);
            // Set another timer for the rest of the queue: the callback may nest a turn, and that
            // turn cannot run the timer that is running now.
            if !self.to_notify.borrow().is_empty() {
                self.schedule_notices(el);
            }
            connection.deliver(el, state, &Notice::ALL);
            if !self.belongs_to(el) {
                break;
            }
        }
    }
}
