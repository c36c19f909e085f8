//! A service that is bound to one loop, and shared by its connections there.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::{Rc, Weak};

use crate::Service;
use crate::machine::Policy;
use crate::memory::Pool;
use crate::transport::Filtered;

const SERVICES_REMEMBERED: usize = 8;

pub(crate) struct BoundService<S, B> {
    pub(super) callbacks: Service<S, B>,
    pub(crate) policy: Rc<Policy>,
    /// How many connections began with this service and have not closed.
    pub(super) connections: Rc<Cell<usize>>,
}

impl<S, B> BoundService<S, B> {
    /// Makes a service with its own count of connections.
    pub(super) fn new(callbacks: Service<S, B>, policy: Rc<Policy>) -> Rc<Self> {
        Rc::new(BoundService { callbacks, policy, connections: Rc::default() })
    }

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
        Ok(Some(Filtered::new(new(host)?, Rc::clone(&self.policy.pool))))
    }
}

/// The services that were bound most recently, newest first.
pub(crate) struct Services<S, B>(pub(super) RefCell<VecDeque<Weak<BoundService<S, B>>>>);

impl<S, B> Services<S, B> {
    /// Clones of one service share one `BoundService`, because a copy would be larger than the
    /// connection.
    pub(crate) fn bind(
        &self,
        service: Service<S, B>,
        pool: &Rc<Pool>,
    ) -> io::Result<Rc<BoundService<S, B>>> {
        let mut services = self.0.borrow_mut();
        let mut known = services.iter().filter_map(Weak::upgrade);
        if let Some(same) = known.find(|known| known.callbacks.same_as(&service)) {
            return Ok(same);
        }
        service.limits.validate()?;
        let policy = Rc::new(service.policy(Rc::clone(pool)));
        let service = BoundService::new(service, policy);
        services.retain(|known| known.strong_count() > 0);
        services.push_front(Rc::downgrade(&service));
        services.truncate(SERVICES_REMEMBERED);
        Ok(service)
    }
}
