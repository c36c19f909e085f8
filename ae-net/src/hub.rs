//! What all the connections of one loop share, and the callbacks that are put off.
//!
//! A callback never runs inside a call of the user's, who is in the middle of something. Nor does it
//! run during the flush: what it wrote would leave before the application's hooks had seen it. Such
//! callbacks wait here as notices, for a timer with no delay.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::rc::{Rc, Weak};

use ae_core::{ApiState, EventLoop, Io, Next, TimerId};
use socket2::Socket;

use crate::connection::{Connection, Phase};
use crate::{Conn, Listener, Reason, Service, output};

pub(crate) enum Notice {
    Opened,
    /// Buffered input may be welcome now.
    Offer,
    Drained,
    Closed(Reason),
}

const SERVICES_REMEMBERED: usize = 8;

type Shared<S, B> = Rc<Connection<S, B>>;

pub(crate) struct Hub<S, B> {
    /// Indexed by descriptor.
    pub(crate) connections: RefCell<Vec<Option<Shared<S, B>>>>,
    pub(crate) count: Cell<usize>,
    /// Each with the timer that ends its rest, if it is resting.
    pub(crate) listeners: RefCell<HashMap<Listener, Option<TimerId>>>,
    /// The connections for the next flush.
    pub(crate) dirty: RefCell<VecDeque<Shared<S, B>>>,
    /// The timers of shutdowns under way, which fall due with the last connection.
    pub(crate) shutdowns: RefCell<Vec<TimerId>>,
    /// How many shutdowns have yet to call `done`.
    pub(crate) shutting_down: Cell<usize>,
    /// What every read goes through. It is taken out while in use, so a nested turn makes another.
    pub(crate) scratch: Cell<Vec<u8>>,
    /// The services that were used last, newest first.
    services: RefCell<VecDeque<Weak<Service<S, B>>>>,
    notices: RefCell<VecDeque<(Shared<S, B>, Notice)>>,
    timer_is_set: Cell<bool>,
}

impl<S: 'static, B: ApiState> Hub<S, B> {
    pub(crate) fn install(el: &mut EventLoop<S, B>) {
        if el.extension::<Self>().is_none() {
            el.set_extension::<Self>(Hub {
                connections: RefCell::default(),
                count: Cell::default(),
                listeners: RefCell::default(),
                dirty: RefCell::default(),
                shutdowns: RefCell::default(),
                shutting_down: Cell::default(),
                scratch: Cell::default(),
                services: RefCell::default(),
                notices: RefCell::default(),
                timer_is_set: Cell::default(),
            });
            el.last_before_sleep(output::flush_all);
        }
    }

    #[inline]
    pub(crate) fn of(el: &EventLoop<S, B>) -> &Self {
        el.extension().expect("the first listener or connection installs the hub")
    }

    #[inline]
    pub(crate) fn find(el: &EventLoop<S, B>, io: Io<Socket>) -> io::Result<Shared<S, B>> {
        let found = el.extension::<Self>().and_then(|hub| {
            let connections = hub.connections.borrow();
            connections.get(io.fd() as usize)?.clone().filter(|connection| connection.io == io)
        });
        let stale = "the connection has closed, or belongs to another loop";
        found.ok_or_else(|| io::Error::new(io::ErrorKind::NotConnected, stale))
    }

    /// Checks that a listener or a connection may begin. Those that are given clones of one service
    /// share it, because a copy for each would be larger than the connection.
    pub(crate) fn admit(
        el: &mut EventLoop<S, B>,
        service: Service<S, B>,
    ) -> io::Result<Rc<Service<S, B>>> {
        Self::install(el);
        if Self::of(el).shutting_down.get() > 0 {
            let message = "no listener or connection can begin until the shutdown is done";
            return Err(io::Error::new(io::ErrorKind::ConnectionAborted, message));
        }
        let mut services = Self::of(el).services.borrow_mut();
        if let Some(same) = services.iter().filter_map(Weak::upgrade).find(|s| s.same_as(&service))
        {
            return Ok(same);
        }
        service.limits.validate()?;
        let service = Rc::new(service);
        services.retain(|known| known.strong_count() > 0);
        services.push_front(Rc::downgrade(&service));
        services.truncate(SERVICES_REMEMBERED);
        Ok(service)
    }

    pub(crate) fn all(&self) -> Vec<Shared<S, B>> {
        self.connections.borrow().iter().flatten().cloned().collect()
    }

    pub(crate) fn notify(el: &mut EventLoop<S, B>, connection: &Shared<S, B>, notice: Notice) {
        Self::of(el).notices.borrow_mut().push_back((Rc::clone(connection), notice));
        Self::stay_awake(el);
    }

    /// Makes sure that the coming poll does not sleep, and that the notices are delivered after it.
    pub(crate) fn stay_awake(el: &mut EventLoop<S, B>) {
        if !Self::of(el).timer_is_set.replace(true) {
            el.add_timer_at(el.cached_now(), |el, state, _| Self::deliver(el, state));
        }
    }

    /// Notices that come up meanwhile wait for the next turn. After a panic the timer is still due,
    /// so none is lost.
    pub(crate) fn deliver(el: &mut EventLoop<S, B>, state: &mut S) -> Next {
        Self::of(el).timer_is_set.set(false);
        let count = Self::of(el).notices.borrow().len();
        for _ in 0..count {
            let Some((connection, notice)) = Self::of(el).notices.borrow_mut().pop_front() else {
                break;
            };
            // The callback may nest a turn, which cannot run this timer.
            if !Self::of(el).notices.borrow().is_empty() {
                Self::stay_awake(el);
            }
            let phase = connection.state().phase;
            let closed = phase == Phase::Closed;
            match (notice, &connection.service.on_close) {
                (Notice::Closed(why), Some(on_close)) => {
                    on_close(el, state, Conn(connection.io), why)
                }
                (Notice::Opened, _) if phase == Phase::Opening => connection.open(el, state),
                (Notice::Offer, _) if !closed => connection.offer(el, state, &[]),
                (Notice::Drained, _) if !closed => {
                    connection.tell(el, state, &connection.service.on_drained)
                }
                _ => {}
            }
        }
        Next::Stop
    }
}
