//! A service's limits, timeouts and socket options.

use std::io;
use std::time::Duration;

#[cfg(doc)]
use crate::Reason;
use crate::Service;

/// The longest `TCP_KEEPIDLE` of Linux, in seconds.
const MAX_KEEPALIVE: u64 = 32_767;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Limits {
    pub(crate) low_mark: usize,
    pub(crate) high_mark: usize,
    /// If this is `None`, the choice depends on how the connection began.
    pub(crate) pause_when_full: Option<bool>,
    /// If this is `None`, the choice depends on whether the service has an `on_end`.
    pub(crate) close_on_end: Option<bool>,
    pub(crate) max_input: usize,
    pub(crate) max_output: usize,
    pub(crate) max_connections: usize,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) read_timeout: Option<Duration>,
    pub(crate) connect_timeout: Duration,
    pub(crate) handshake_timeout: Duration,
    pub(crate) close_timeout: Duration,
    pub(crate) linger: Duration,
    pub(crate) outlasts_clients: bool,
    pub(crate) reuse_port: bool,
    pub(crate) nodelay: bool,
    pub(crate) keepalive: Option<Duration>,
    pub(crate) unix_mode: Option<u32>,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            low_mark: 64 << 10,
            high_mark: 256 << 10,
            pause_when_full: None,
            close_on_end: None,
            max_input: 16 << 20,
            max_output: 64 << 20,
            max_connections: usize::MAX,
            idle_timeout: None,
            read_timeout: None,
            connect_timeout: Duration::from_secs(10),
            handshake_timeout: Duration::from_secs(10),
            close_timeout: Duration::from_secs(30),
            linger: Duration::from_secs(3),
            outlasts_clients: false,
            reuse_port: false,
            nodelay: true,
            keepalive: None,
            unix_mode: None,
        }
    }
}

impl Limits {
    pub(crate) fn validate(&self) -> io::Result<()> {
        let Limits { low_mark, high_mark, max_output, .. } = self;
        let message = if low_mark >= high_mark {
            format!("the low mark, {low_mark}, must be below the high mark, {high_mark}")
        } else if max_output < high_mark {
            // The connection would be closed before it was ever full.
            format!("`max_output`, {max_output}, is below the high mark, {high_mark}: set `marks`")
        } else if let Some(idle) =
            self.keepalive.filter(|idle| !(1..=MAX_KEEPALIVE).contains(&idle.as_secs()))
        {
            format!("`keepalive` is from 1 to {MAX_KEEPALIVE} seconds, and not {idle:?}")
        } else if let Some(mode) = self.unix_mode.filter(|&mode| mode > 0o777) {
            format!("`unix_mode` is at most 0o777, and not {mode:#o}")
        } else {
            return Ok(());
        };
        Err(io::Error::new(io::ErrorKind::InvalidInput, message))
    }
}

/// # Limits
impl<S, B> Service<S, B> {
    /// A connection is [full](crate::Flow::Full) from when `high` bytes of output are queued until
    /// no more than `low` are. The defaults are 64 KiB and 256 KiB, and `low` must be below `high`.
    ///
    /// A connection that [pauses when full](Self::pause_when_full) reads no more than `high` at a time,
    /// unless that is below 4 KiB or a longer message is arriving.
    pub fn marks(mut self, low: usize, high: usize) -> Self {
        (self.limits.low_mark, self.limits.high_mark) = (low, high);
        self
    }

    /// Whether a connection stops reading while its output is full. That holds back a client that
    /// sends requests without reading the replies, but two ends that both pause can deadlock.
    ///
    /// So by default an accepted connection pauses, and an outgoing one does not. An adopted
    /// connection could be either end: it pauses, but once its output has stalled for a quarter of
    /// a second it reads on, until `on_data` has added as much as the high mark to that output.
    ///
    /// Switch it off where output does not come from the connection's own input, as in a proxy.
    pub fn pause_when_full(mut self, pause: bool) -> Self {
        self.limits.pause_when_full = Some(pause);
        self
    }

    /// Whether a connection closes, after its replies, when the peer has finished sending. By
    /// default it does unless there is an [`on_end`](Self::on_end).
    ///
    /// Switch it off if replies come later than `on_data`, from a timer or a thread. The connection
    /// then stays open until you close it, a timeout passes or the peer is found dead.
    pub fn close_on_end(mut self, close: bool) -> Self {
        self.limits.close_on_end = Some(close);
        self
    }

    /// Closes a connection with [`Reason::InputLimit`] when more than this many bytes of input are
    /// kept and `on_data` consumes none of them. The default is 16 MiB.
    ///
    /// This bounds memory, and not the length of a message: a longer message that arrives whole is
    /// offered whole.
    pub fn max_input(mut self, bytes: usize) -> Self {
        self.limits.max_input = bytes;
        self
    }

    /// Closes a connection with [`Reason::OutputLimit`] when a write would queue more than this.
    /// The default is 64 MiB, and it cannot be below the high [mark](Self::marks).
    ///
    /// Output leaves once per turn, so allow for all that one turn may write to the connection.
    pub fn max_output(mut self, bytes: usize) -> Self {
        self.limits.max_output = bytes;
        self
    }

    /// A listener that has this many connections closes each further client at once. By default
    /// only the process's descriptors limit the connections.
    pub fn max_connections(mut self, count: usize) -> Self {
        self.limits.max_connections = count;
        self
    }

    /// Closes a connection with [`Reason::IdleTimeout`] when no byte has moved either way for this
    /// long. Your own writes keep the connection alive, and so does a peer that is still taking
    /// them from the kernel. By default there is no limit.
    pub fn idle_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.limits.idle_timeout = timeout.into();
        self
    }

    /// Closes a connection with [`Reason::ReadTimeout`] when nothing has been received for this
    /// long, whatever was sent. By default there is no limit.
    ///
    /// The timeout does not run while the connection is paused or once its input has ended. While
    /// the connection is [full](Self::pause_when_full), output that the peer takes counts as input.
    pub fn read_timeout(mut self, timeout: impl Into<Option<Duration>>) -> Self {
        self.limits.read_timeout = timeout.into();
        self
    }

    /// How long connecting may take, including the lookup of a name and the attempts on all its
    /// addresses. The default is 10 seconds.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.limits.connect_timeout = timeout;
        self
    }

    /// How long the whole handshake of a [filter](Self::filter), such as TLS, may take before the
    /// connection ends with [`Reason::HandshakeFailed`]. The default is 10 seconds.
    pub fn handshake_timeout(mut self, timeout: Duration) -> Self {
        self.limits.handshake_timeout = timeout;
        self
    }

    /// How long a closing connection waits for a peer that takes none of its output, queued
    /// here or in the kernel, before it ends with [`Reason::CloseTimeout`]. The default is 30
    /// seconds.
    pub fn close_timeout(mut self, timeout: Duration) -> Self {
        self.limits.close_timeout = timeout;
        self
    }

    /// How long a closing connection whose output has all arrived waits for the peer to close too,
    /// discarding input. Closing with input unread would reset the connection, which can destroy
    /// output on its way. The default is 3 seconds.
    pub fn linger(mut self, timeout: Duration) -> Self {
        self.limits.linger = timeout;
        self
    }

    /// Whether the service's connections stay through a [shutdown](crate::Net::shutdown) until all others
    /// have closed, and can be made meanwhile. Set it for the upstreams that the last replies need.
    /// Their own stop begins after that, within the same grace period.
    pub fn outlasts_clients(mut self, outlasts: bool) -> Self {
        self.limits.outlasts_clients = outlasts;
        self
    }

    /// Lets several listeners bind one TCP port (`SO_REUSEPORT`). Linux spreads the clients over
    /// them, which is how to run a loop per core. On illumos and Solaris `listen` then fails with
    /// `Unsupported`.
    pub fn reuse_port(mut self, reuse: bool) -> Self {
        self.limits.reuse_port = reuse;
        self
    }

    /// Whether TCP sends small writes at once (`TCP_NODELAY`). It does by default, since a turn's
    /// output is already gathered into one send.
    pub fn nodelay(mut self, nodelay: bool) -> Self {
        self.limits.nodelay = nodelay;
        self
    }

    /// Has TCP probe a peer that has been silent for `idle`, from 1 to 32,767 whole seconds. Three
    /// probes are sent, a third of `idle` apart, so a peer that has vanished is noticed after about
    /// twice `idle`, as [`Reason::Error`]. On Linux that also holds while output is pending, and a
    /// peer that is merely slow to read is kept. By default there are no probes.
    ///
    /// illumos waits at least 10 s for the first probe, and at most 60 s between two. OpenBSD uses
    /// the times of the whole system.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let el = ae_auto::EventLoop::<()>::new()?;
    /// let service = el.service().keepalive(std::time::Duration::from_secs(300));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn keepalive(mut self, idle: impl Into<Option<Duration>>) -> Self {
        self.limits.keepalive = idle.into();
        self
    }

    /// The permissions of the file that [`listen`](crate::Net::listen) makes for a Unix socket.
    /// They hold before any client can connect. By default the umask decides.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let el = ae_auto::EventLoop::<()>::new()?;
    /// let for_the_group = el.service().unix_mode(0o660);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn unix_mode(mut self, mode: u32) -> Self {
        self.limits.unix_mode = Some(mode);
        self
    }
}
