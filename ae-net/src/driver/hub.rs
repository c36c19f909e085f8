//! What all the connections of one loop share: their table, the flush, and the callbacks that are
//! put off.
//!
//! A callback never runs inside a call of the user's, who is in the middle of something. Nor does it
//! run during the flush: what it wrote would leave before the application's hooks had seen it. Its
//! connection waits here for a timer with no delay.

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
/// Free memory that was not needed for this long goes back to the allocator.
const TRIM_INTERVAL: Duration = Duration::from_millis(500);

type Shared<S, B> = Rc<Connection<S, B>>;

/// A service as the connections of one loop share it.
pub(crate) struct BoundService<S, B> {
    pub(super) callbacks: Service<S, B>,
    pub(super) policy: Rc<Policy>,
    pub(super) hub: Rc<Hub<S, B>>,
    /// How many connections it has.
    pub(super) connections: Cell<usize>,
}

impl<S, B> BoundService<S, B> {
    /// The filter for a new connection, if the service has one.
    pub(super) fn new_filter(&self, host: Option<&str>) -> io::Result<Option<Box<Filtered>>> {
        let Some(new) = &self.callbacks.new_filter else { return Ok(None) };
        Ok(Some(Filtered::new(new(host)?, Rc::clone(&self.hub.pool))))
    }

    /// A copy that counts its connections apart, as each listener needs.
    pub(super) fn for_listener(&self) -> Rc<Self> {
        Rc::new(BoundService {
            callbacks: self.callbacks.clone(),
            policy: Rc::clone(&self.policy),
            hub: Rc::clone(&self.hub),
            connections: Cell::new(0),
        })
    }
}

pub(crate) struct Hub<S, B> {
    pub(super) table: RefCell<Table<S, B>>,
    /// How many of the connections have not closed.
    count: Cell<usize>,
    to_flush: RefCell<VecDeque<Shared<S, B>>>,
    to_notify: RefCell<VecDeque<Shared<S, B>>>,
    notice_timer_is_set: Cell<bool>,
    trim_timer_is_set: Cell<bool>,
    /// The services that were used last, newest first.
    services: RefCell<VecDeque<Weak<BoundService<S, B>>>>,
    /// The process that last ran the loop, and whether another one ran it before.
    process: Cell<Option<Process>>,
    inherited: Cell<bool>,
    pub(super) pool: Rc<Pool>,
    /// The block of input that `on_data` is looking at, if a write could share it.
    pub(super) on_offer: RefCell<Option<Rc<Block>>>,
    /// Each with the timer that ends its rest, if it is resting.
    pub(super) listeners: RefCell<HashMap<Listener, Option<TimerId>>>,
    /// The connections to a host name that have no socket yet.
    pub(super) dialers: RefCell<HashMap<Conn, Dialer>>,
    /// The timers of shutdowns under way, which fall due with the last connection.
    pub(super) shutdowns: RefCell<Vec<TimerId>>,
    /// How many shutdowns have yet to call `done`.
    pub(super) shutting_down: Cell<usize>,
}

/// The loop's own reference to its hub. Connections refer to the hub and the hub to them, and
/// dropping this is what ends that.
struct Owner<S, B>(Rc<Hub<S, B>>);

impl<S, B> Drop for Owner<S, B> {
    fn drop(&mut self) {
        drop((self.0.table.take(), self.0.to_flush.take(), self.0.to_notify.take()));
        drop(self.0.dialers.take());
    }
}

/// # Forks
impl<S, B> Hub<S, B> {
    /// False in a forked child that has not taken a turn.
    pub(super) fn runs_here(&self) -> bool {
        self.process.get().is_none_or(Process::is_current)
    }

    /// Whether this process took the loop over from its parent.
    pub(super) fn was_inherited(&self) -> bool {
        self.inherited.get()
    }
}

impl<S: 'static, B: ApiState> Hub<S, B> {
    pub(super) fn install(el: &mut EventLoop<S, B>) -> Rc<Self> {
        if let Some(hub) = Self::of(el) {
            return Rc::clone(hub);
        }
        let hub = Rc::new(Hub {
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
            on_offer: RefCell::default(),
            listeners: RefCell::default(),
            dialers: RefCell::default(),
            shutdowns: RefCell::default(),
            shutting_down: Cell::default(),
        });
        el.set_extension(Owner(Rc::clone(&hub)));
        let flusher = Rc::clone(&hub);
        el.last_before_sleep(move |el, _| flusher.flush(el));
        hub
    }

    #[inline]
    pub(super) fn of(el: &EventLoop<S, B>) -> Option<&Rc<Self>> {
        el.extension::<Owner<S, B>>().map(|owner| &owner.0)
    }

    /// False once a callback has put another loop in the place of this hub's.
    #[inline]
    pub(super) fn is_in(&self, el: &EventLoop<S, B>) -> bool {
        Self::of(el).is_some_and(|hub| ptr::eq(&**hub, self))
    }

    /// Checks that a listener or a connection may begin. Those that are given clones of one service
    /// share it, because a copy for each would be larger than the connection.
    pub(crate) fn admit(
        el: &mut EventLoop<S, B>,
        service: Service<S, B>,
    ) -> io::Result<Rc<BoundService<S, B>>> {
        let hub = Self::install(el);
        if hub.shutting_down.get() > 0 {
            let message = "no listener or connection can begin until the shutdown is done";
            return Err(io::Error::new(io::ErrorKind::ConnectionAborted, message));
        }
        let mut services = hub.services.borrow_mut();
        let mut known = services.iter().filter_map(Weak::upgrade);
        if let Some(same) = known.find(|known| known.callbacks.same_as(&service)) {
            return Ok(same);
        }
        service.limits.validate()?;
        let policy = Rc::new(service.policy(Rc::clone(&hub.pool)));
        let service = Rc::new(BoundService {
            callbacks: service,
            policy,
            hub: Rc::clone(&hub),
            connections: Cell::new(0),
        });
        services.retain(|known| known.strong_count() > 0);
        services.push_front(Rc::downgrade(&service));
        services.truncate(SERVICES_REMEMBERED);
        Ok(service)
    }
}

/// # Finding and counting connections
impl<S: 'static, B: ApiState> Hub<S, B> {
    /// A connection that has not closed.
    #[inline]
    pub(crate) fn find(el: &EventLoop<S, B>, key: Conn) -> io::Result<Shared<S, B>> {
        let found = Self::find_until_reported(el, key)?;
        let finished = found.machine().has_finished();
        if finished { Err(error::stale()) } else { Ok(found) }
    }

    /// A connection whose `on_close` has not returned.
    #[inline]
    pub(crate) fn find_until_reported(el: &EventLoop<S, B>, key: Conn) -> io::Result<Shared<S, B>> {
        Self::of(el).and_then(|hub| hub.table.borrow().get(key)).ok_or_else(error::stale)
    }

    pub(crate) fn count(el: &EventLoop<S, B>) -> usize {
        Self::of(el).map_or(0, |hub| hub.count.get())
    }

    pub(super) fn insert(&self, connection: &Shared<S, B>) {
        self.table.borrow_mut().insert(Rc::clone(connection));
        self.count.update(|count| count + 1);
        connection.service.connections.update(|count| count + 1);
    }

    /// A connection's socket has closed.
    pub(super) fn count_out(&self, el: &mut EventLoop<S, B>) {
        self.count.update(|count| count - 1);
        if self.count.get() == 0 {
            for timer in self.shutdowns.take() {
                _ = el.reset_timer(timer, Duration::ZERO);
            }
        }
    }
}

/// # What waits for later in the turn
impl<S: 'static, B: ApiState> Hub<S, B> {
    #[inline]
    pub(super) fn flush_later(&self, connection: &Shared<S, B>) {
        if !connection.awaits_flush.replace(true) {
            self.to_flush.borrow_mut().push_back(Rc::clone(connection));
        }
    }

    /// The last before-sleep hook. It calls no callback, so nothing is sent that the hooks before it
    /// have not seen.
    fn flush(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if !self.runs_here() {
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
            self.stay_awake(el);
        }
        self.trim_later(el);
    }

    fn trim_later(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if self.pool.needs_trimming() && !self.trim_timer_is_set.replace(true) {
            let hub = Rc::clone(self);
            el.call_in_background(el.now() + TRIM_INTERVAL, move |_, _| {
                hub.pool.trim();
                hub.trim_timer_is_set.set(false);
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
            self.stay_awake(el);
        }
    }

    /// Makes sure that the coming poll does not sleep, and that the notices are delivered after it.
    fn stay_awake(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if !self.notice_timer_is_set.replace(true) {
            let hub = Rc::clone(self);
            el.add_timer_at(el.cached_now(), move |el, state, _| {
                hub.notice_timer_is_set.set(false);
                hub.notify(el, state);
                Next::Stop
            });
        }
    }

    /// Notices that come up meanwhile wait for the next turn.
    pub(super) fn notify(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        let count = self.to_notify.borrow().len();
        for _ in 0..count {
            let Some(connection) = self.to_notify.borrow_mut().pop_front() else { break };
            connection.awaits_notices.set(false);
            // The callback may nest a turn, which cannot run the timer that has called this.
            if !self.to_notify.borrow().is_empty() {
                self.stay_awake(el);
            }
            connection.deliver(el, state, &Notice::ALL);
            if !self.is_in(el) {
                break;
            }
        }
    }
}
