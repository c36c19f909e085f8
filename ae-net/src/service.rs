//! The callbacks that connections share.

use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::{fmt, io};

use ae_core::EventLoop;

use crate::limits::Limits;
use crate::machine::Policy;
use crate::memory::Pool;
use crate::resolve::Resolver;
use crate::{Conn, Filter, Listener, Reason};

pub(crate) type OnConn<S, B> = Option<Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Conn)>>;
type OnData<S, B> = Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Conn, &[u8]) -> usize>;
type OnEnd<S, B> = Option<Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Conn, &[u8])>>;
type OnReason<S, B> = Option<Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Conn, Reason)>>;
type OnError<S, B> = Option<Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Listener, io::Error)>>;
type NewFilter = Rc<dyn Fn(Option<&str>) -> io::Result<Box<dyn Filter>>>;

/// The callbacks and the limits of connections. Start from [`Net::service`](crate::Net::service).
///
/// Every callback is optional. They are `Fn`, because all connections share them: keep what changes
/// in the loop's state, such as a `HashMap<Conn, Client>`. A clone is cheap, and connections that
/// are given clones of one service take less memory than those that each have their own.
#[must_use]
pub struct Service<S, B> {
    pub(crate) on_open: OnConn<S, B>,
    pub(crate) on_data: OnData<S, B>,
    pub(crate) on_end: OnEnd<S, B>,
    pub(crate) on_drained: OnConn<S, B>,
    pub(crate) on_shutdown: OnConn<S, B>,
    pub(crate) on_close: OnReason<S, B>,
    pub(crate) on_timeout: OnReason<S, B>,
    pub(crate) on_accept_error: OnError<S, B>,
    pub(crate) new_filter: Option<NewFilter>,
    pub(crate) resolver: Option<Resolver>,
    pub(crate) limits: Limits,
}

impl<S, B> Default for Service<S, B> {
    fn default() -> Self {
        Service {
            on_open: None,
            on_data: Rc::new(|_, _, _, data| data.len()),
            on_end: None,
            on_drained: None,
            on_shutdown: None,
            on_close: None,
            on_timeout: None,
            on_accept_error: None,
            new_filter: None,
            resolver: None,
            limits: Limits::default(),
        }
    }
}

impl<S, B> Service<S, B> {
    /// A service with no callbacks and the default limits, for code that has no loop at hand. Name
    /// the types, as in `Service::<State, Auto>::new()`, so that the callbacks need no annotations.
    pub fn new() -> Self {
        Self::default()
    }

    /// Called first, when a connection has been accepted, made or adopted, and any handshake is
    /// over.
    pub fn on_open(self, callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn) + 'static) -> Self {
        Service { on_open: Some(Rc::new(callback)), ..self }
    }

    /// Called with all the input that has not been consumed. It returns how many bytes it consumed;
    /// more than it was given counts as all of them.
    ///
    /// It is called again with the rest for as long as it consumes something, so it may take one
    /// message at a time. After it returns 0, the rest is kept until more arrives or the connection
    /// is resumed. If it panics, the same bytes are offered in the next turn. Without this
    /// callback, input is discarded.
    pub fn on_data(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn, &[u8]) -> usize + 'static,
    ) -> Self {
        Service { on_data: Rc::new(callback), ..self }
    }

    /// Called when the peer has finished sending, and all its input has been offered. It gets what
    /// `on_data` did not consume, such as a last line without its end.
    ///
    /// With this callback the connection stays open for writing until you close it. Without it, the
    /// connection closes once its replies are complete. [`close_on_end`](Self::close_on_end)
    /// overrides both defaults.
    ///
    /// The callback is not called for a connection that has failed, whose input may be truncated.
    pub fn on_end(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn, &[u8]) + 'static,
    ) -> Self {
        Service { on_end: Some(Rc::new(callback)), ..self }
    }

    /// Called when output that had reached the high [mark](Self::marks) is down to the low one, and
    /// after [`poll_flush`](crate::Net::poll_flush).
    ///
    /// Feed a long reply from here, writing until the connection is full. Neither the peer's
    /// half-close nor a shutdown ends the connection for as long as you do.
    pub fn on_drained(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn) + 'static,
    ) -> Self {
        Service { on_drained: Some(Rc::new(callback)), ..self }
    }

    /// Called in place of the close when [`shutdown`](crate::Net::shutdown) has been called, and the input that
    /// had arrived by then has been offered. The connection goes on as before.
    /// Finish its replies and [`close`](crate::Net::close) it, or it is cut off
    /// when the grace period ends.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let el = ae_auto::EventLoop::<()>::new()?;
    /// let service = el.service().on_shutdown(|el, _, conn| {
    ///     _ = el.write(conn, "421 closing\r\n").and_then(|_| el.close(conn));
    /// });
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn on_shutdown(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn) + 'static,
    ) -> Self {
        Service { on_shutdown: Some(Rc::new(callback)), ..self }
    }

    /// Called last, once for every connection, even one that never opened. The socket is closed and
    /// the key is stale by then, so note the peer's address in `on_open` if you want to log it
    /// here. Only [`unsent`](crate::Net::unsent) and [`relayed`](crate::Net::relayed) still work.
    /// Dropping the loop closes connections without this call.
    pub fn on_close(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn, Reason) + 'static,
    ) -> Self {
        Service { on_close: Some(Rc::new(callback)), ..self }
    }

    /// Called in place of the close when the [idle](Self::idle_timeout) or the
    /// [read](Self::read_timeout) timeout has passed, with the reason that says which.
    ///
    /// The connection is still open, and the timeout restarts. Send a heartbeat, or send a last
    /// message and [`close`](crate::Net::close).
    pub fn on_timeout(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn, Reason) + 'static,
    ) -> Self {
        Service { on_timeout: Some(Rc::new(callback)), ..self }
    }

    /// Called when a listener turns a client away, or stops accepting for a while because the
    /// process is out of descriptors or memory. The listener carries on by itself, so this callback
    /// is for logging.
    pub fn on_accept_error(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Listener, io::Error) + 'static,
    ) -> Self {
        Service { on_accept_error: Some(Rc::new(callback)), ..self }
    }

    /// Puts a [`Filter`] between each connection and its socket, in place of any that was set
    /// before. `ae-tls` has one for TLS.
    ///
    /// `new` is given the host name or the IP address that [`connect`](crate::Net::connect) was
    /// given, and `None` for a Unix socket or an accepted or adopted connection. An error from
    /// `new` is returned by `connect` or `adopt`, or goes to `on_accept_error`.
    pub fn filter<F: Filter>(self, new: impl Fn(Option<&str>) -> io::Result<F> + 'static) -> Self {
        Service { new_filter: Some(Rc::new(move |host| Ok(Box::new(new(host)?)))), ..self }
    }

    /// Looks up a host and a port with this function in place of the system's resolver. It may
    /// block: for [`connect`](crate::Net::connect) each call has a thread of its own.
    ///
    /// The clones of this service have the same resolver. The following holds for the system's too.
    ///
    /// - Concurrent connects to one host and port share a call. With the system's resolver, the ports may
    ///   differ. No answer is kept for later connects.
    /// - A connect that joins a call more than 100 ms after its start gets a new call once the earlier
    ///   connects have left, because the old call may hang. The first addresses from either serve it.
    /// - A call cannot be interrupted. It counts toward the bounds until it returns, but once nobody waits
    ///   for it, it delays neither `run_until_idle`, `shutdown` nor dropping the loop.
    /// - A panic fails the connects that share the call. In a forked child, the connects that were waiting
    ///   fail, and the parent's calls do not count.
    ///
    /// | calls at once, in one loop | at most | reserve |
    /// | --- | --- | --- |
    /// | of one resolver for one host | 4 | |
    /// | of one resolver | 64 | The second half is for hosts that have no call. |
    /// | of all the services' own resolvers | 256 | The second half is for resolvers that have no call. |
    ///
    /// Beyond a bound, lookups wait and start oldest first. One whose connects have all ended never starts.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let el = ae_auto::EventLoop::<()>::new()?;
    /// let service = el.service().resolver(|_host, port| Ok(vec![([127, 0, 0, 1], port).into()]));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn resolver(
        self,
        look_up: impl Fn(&str, u16) -> io::Result<Vec<SocketAddr>> + Send + Sync + 'static,
    ) -> Self {
        Service { resolver: Some(Arc::new(look_up)), ..self }
    }

    pub(crate) fn policy(&self, pool: Rc<Pool>) -> Policy {
        Policy {
            limits: self.limits,
            pool,
            closes_on_end: self.limits.close_on_end.unwrap_or(self.on_end.is_none()),
            has_on_end: self.on_end.is_some(),
            has_on_drained: self.on_drained.is_some(),
            has_on_shutdown: self.on_shutdown.is_some(),
            has_on_timeout: self.on_timeout.is_some(),
        }
    }

    pub(crate) fn same_as(&self, other: &Self) -> bool {
        fn same<P: std::ops::Deref>(a: &Option<P>, b: &Option<P>) -> bool {
            let address = |callback: &P| std::ptr::from_ref(&**callback).cast::<()>();
            a.as_ref().map(address) == b.as_ref().map(address)
        }
        Rc::ptr_eq(&self.on_data, &other.on_data)
            && same(&self.on_open, &other.on_open)
            && same(&self.on_end, &other.on_end)
            && same(&self.on_drained, &other.on_drained)
            && same(&self.on_shutdown, &other.on_shutdown)
            && same(&self.on_close, &other.on_close)
            && same(&self.on_timeout, &other.on_timeout)
            && same(&self.on_accept_error, &other.on_accept_error)
            && same(&self.new_filter, &other.new_filter)
            && same(&self.resolver, &other.resolver)
            && self.limits == other.limits
    }
}

impl<S, B> Clone for Service<S, B> {
    fn clone(&self) -> Self {
        Service {
            on_open: self.on_open.clone(),
            on_data: self.on_data.clone(),
            on_end: self.on_end.clone(),
            on_drained: self.on_drained.clone(),
            on_shutdown: self.on_shutdown.clone(),
            on_close: self.on_close.clone(),
            on_timeout: self.on_timeout.clone(),
            on_accept_error: self.on_accept_error.clone(),
            new_filter: self.new_filter.clone(),
            resolver: self.resolver.clone(),
            limits: self.limits,
        }
    }
}

impl<S, B> fmt::Debug for Service<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").field("limits", &self.limits).finish_non_exhaustive()
    }
}
