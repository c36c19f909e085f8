//! The callbacks and limits that connections share.

use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use ae_core::EventLoop;

use crate::{Conn, Listener, Reason};

pub(crate) type OnConn<S, B> = Option<Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Conn)>>;
type OnData<S, B> = Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Conn, &[u8]) -> usize>;
type OnClose<S, B> = Option<Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Conn, Reason)>>;
type OnError<S, B> = Option<Rc<dyn Fn(&mut EventLoop<S, B>, &mut S, Listener, io::Error)>>;

/// What to do with connections, and within which limits. Start from [`Net::service`](crate::Net::service).
///
/// Every callback is optional. They are `Fn`, because all connections share them: keep what changes
/// in the loop's state, such as a `HashMap<Conn, Client>`. A clone is cheap, and connections that
/// are given clones of one service take less memory than those that each have their own.
#[must_use]
pub struct Service<S, B> {
    pub(crate) on_open: OnConn<S, B>,
    pub(crate) on_data: OnData<S, B>,
    pub(crate) on_end: OnConn<S, B>,
    pub(crate) on_drained: OnConn<S, B>,
    pub(crate) on_close: OnClose<S, B>,
    pub(crate) on_accept_error: OnError<S, B>,
    pub(crate) limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limits {
    pub(crate) low_mark: usize,
    pub(crate) high_mark: usize,
    pub(crate) pause_when_full: bool,
    pub(crate) max_input: usize,
    pub(crate) max_output: usize,
    pub(crate) max_connections: usize,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) connect_timeout: Duration,
    pub(crate) close_timeout: Duration,
    pub(crate) linger: Duration,
    pub(crate) reuse_port: bool,
    pub(crate) nodelay: bool,
}

impl<S, B> Default for Service<S, B> {
    fn default() -> Self {
        Service {
            on_open: None,
            on_data: Rc::new(|_, _, _, data| data.len()),
            on_end: None,
            on_drained: None,
            on_close: None,
            on_accept_error: None,
            limits: Limits {
                low_mark: 64 << 10,
                high_mark: 256 << 10,
                pause_when_full: true,
                max_input: 16 << 20,
                max_output: 64 << 20,
                max_connections: usize::MAX,
                idle_timeout: None,
                connect_timeout: Duration::from_secs(10),
                close_timeout: Duration::from_secs(30),
                linger: Duration::from_secs(3),
                reuse_port: false,
                nodelay: true,
            },
        }
    }
}

impl<S, B> Service<S, B> {
    /// A service with no callbacks and the default limits, for where no loop is at hand. Name the
    /// types, as in `Service::<State, Auto>::new()`, so that the callbacks need not.
    pub fn new() -> Self {
        Self::default()
    }

    /// Called first, when a connection has been accepted, made or adopted.
    pub fn on_open(self, callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn) + 'static) -> Self {
        Service { on_open: Some(Rc::new(callback)), ..self }
    }

    /// Called with all the input that has not been consumed. It returns how many bytes it consumed;
    /// more than it was given counts as all of them.
    ///
    /// It is called again with the rest for as long as it consumes something, so it may take one
    /// message at a time. After it returns 0, the rest is kept until more arrives or the connection
    /// is resumed. If it panics, the same bytes are offered in the next turn. Without this callback,
    /// input is discarded.
    pub fn on_data(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn, &[u8]) -> usize + 'static,
    ) -> Self {
        Service { on_data: Rc::new(callback), ..self }
    }

    /// Called when the peer has finished sending, and all its input has been offered.
    ///
    /// With this callback the connection stays open for writing until you close it. Without, it is
    /// closed once its output has been sent, so set it if replies can come later than `on_data`.
    pub fn on_end(self, callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn) + 'static) -> Self {
        Service { on_end: Some(Rc::new(callback)), ..self }
    }

    /// Called when output that had reached the high [mark](Self::marks) is down to the low one.
    pub fn on_drained(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn) + 'static,
    ) -> Self {
        Service { on_drained: Some(Rc::new(callback)), ..self }
    }

    /// Called last, once for every connection, also for one that never opened. The socket is closed
    /// and the key is stale by then. Dropping the loop closes connections without this call.
    pub fn on_close(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Conn, Reason) + 'static,
    ) -> Self {
        Service { on_close: Some(Rc::new(callback)), ..self }
    }

    /// Called when a listener turns a client away, or starts to rest because the process is out of
    /// descriptors or memory. The listener carries on by itself, so this is for logging.
    pub fn on_accept_error(
        self,
        callback: impl Fn(&mut EventLoop<S, B>, &mut S, Listener, io::Error) + 'static,
    ) -> Self {
        Service { on_accept_error: Some(Rc::new(callback)), ..self }
    }

    /// A connection is [full](crate::Flow::Full) from when `high` bytes of output are queued until
    /// no more than `low` are. The defaults are 64 KiB and 256 KiB, and `low` must be below `high`.
    pub fn marks(mut self, low: usize, high: usize) -> Self {
        (self.limits.low_mark, self.limits.high_mark) = (low, high);
        self
    }

    /// Whether a full connection's own input waits, which is the default. That holds back a client
    /// that asks without reading. Switch it off where output does not come from the connection's own
    /// input, as in a proxy, or two peers that both write first would wait for each other.
    pub fn pause_when_full(mut self, pause: bool) -> Self {
        self.limits.pause_when_full = pause;
        self
    }

    /// Closes a connection with [`Reason::InputLimit`] when `on_data` will consume nothing of more
    /// than this many bytes. The default is 16 MiB.
    pub fn max_input(mut self, bytes: usize) -> Self {
        self.limits.max_input = bytes;
        self
    }

    /// Closes a connection with [`Reason::OutputLimit`] when a write would queue more than this.
    /// The default is 64 MiB.
    pub fn max_output(mut self, bytes: usize) -> Self {
        self.limits.max_output = bytes;
        self
    }

    /// A listener with this many connections closes further ones at once. By default only the
    /// process's descriptors limit them.
    pub fn max_connections(mut self, count: usize) -> Self {
        self.limits.max_connections = count;
        self
    }

    /// Closes a connection with [`Reason::IdleTimeout`] when no byte has moved either way for this
    /// long. By default there is no limit.
    pub fn idle_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.limits.idle_timeout = timeout.into();
        self
    }

    /// How long connecting may take. The default is 10 seconds.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.limits.connect_timeout = timeout;
        self
    }

    /// How long a closing connection waits for a peer that takes none of its output, before it ends
    /// with [`Reason::CloseTimeout`]. The default is 30 seconds.
    pub fn close_timeout(mut self, timeout: Duration) -> Self {
        self.limits.close_timeout = timeout;
        self
    }

    /// How long a closing connection that has sent everything waits for the peer to close too,
    /// discarding input. Closing with input unread would reset the connection, which can destroy
    /// output on its way. The default is 3 seconds.
    pub fn linger(mut self, timeout: Duration) -> Self {
        self.limits.linger = timeout;
        self
    }

    /// Lets several listeners bind one TCP port (`SO_REUSEPORT`). Linux spreads the clients over
    /// them, which is how to run a loop per core.
    pub fn reuse_port(mut self, reuse: bool) -> Self {
        self.limits.reuse_port = reuse;
        self
    }

    /// Whether TCP sends small writes at once (`TCP_NODELAY`). That is the default, since a turn's
    /// output is gathered already.
    pub fn nodelay(mut self, nodelay: bool) -> Self {
        self.limits.nodelay = nodelay;
        self
    }

    pub(crate) fn same_as(&self, other: &Self) -> bool {
        fn same<T: ?Sized>(a: &Option<Rc<T>>, b: &Option<Rc<T>>) -> bool {
            let address = |callback: &Rc<T>| Rc::as_ptr(callback).cast::<()>();
            a.as_ref().map(address) == b.as_ref().map(address)
        }
        Rc::ptr_eq(&self.on_data, &other.on_data)
            && same(&self.on_open, &other.on_open)
            && same(&self.on_end, &other.on_end)
            && same(&self.on_drained, &other.on_drained)
            && same(&self.on_close, &other.on_close)
            && same(&self.on_accept_error, &other.on_accept_error)
            && self.limits == other.limits
    }

    pub(crate) fn validate(self) -> io::Result<Rc<Self>> {
        let Limits { low_mark, high_mark, .. } = self.limits;
        if low_mark >= high_mark {
            let message =
                format!("the low mark, {low_mark}, must be below the high mark, {high_mark}");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        Ok(Rc::new(self))
    }
}

impl<S, B> Clone for Service<S, B> {
    fn clone(&self) -> Self {
        Service {
            on_open: self.on_open.clone(),
            on_data: self.on_data.clone(),
            on_end: self.on_end.clone(),
            on_drained: self.on_drained.clone(),
            on_close: self.on_close.clone(),
            on_accept_error: self.on_accept_error.clone(),
            limits: self.limits,
        }
    }
}

impl<S, B> fmt::Debug for Service<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").field("limits", &self.limits).finish_non_exhaustive()
    }
}
