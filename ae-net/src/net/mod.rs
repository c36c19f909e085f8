//! The [`Net`] trait, which has the calls that users make.

mod calls;

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use ae_core::EventLoop;
use bytes::Bytes;

#[cfg(doc)]
use crate::Reason;
use crate::{
    Address, Conn, Credentials, Detached, EarlyInput, Filter, Flow, Listener, Service, Writer,
};

mod sealed {
    pub trait Sealed {}
    impl<S, B> Sealed for ae_core::EventLoop<S, B> {}
}

/// Listeners and connections, as methods of every [`EventLoop`]. Any handler, timer or hook can
/// call them, on any connection.
///
/// A call on a connection that has closed fails with [`io::ErrorKind::NotConnected`]. Such an error
/// is safe to ignore: `on_close` has already run for the connection, or is about to.
///
/// The trait is sealed, so later versions may add methods.
pub trait Net<S, B>: sealed::Sealed {
    /// A service with no callbacks and the default limits, for this kind of loop. Unlike
    /// [`Service::new`], it needs no type annotation.
    fn service(&self) -> Service<S, B> {
        Service::default()
    }

    /// Listens on `address`, and serves each client with `service`. Port 0 takes any free port. The
    /// file of a Unix socket that no process has bound is replaced. An IPv6 address takes only IPv6
    /// clients, so listen on `0.0.0.0` as well as on `[::]`.
    ///
    /// The address may be text, such as `"127.0.0.1:8080"`. A host name is looked up during the
    /// call, which blocks, and the first of its addresses that this machine has is used.
    ///
    /// # Errors
    ///
    /// If the address cannot be bound, the service's limits contradict each other, or a
    /// [shutdown](Self::shutdown) is under way.
    fn listen(
        &mut self,
        address: impl Into<Address>,
        service: Service<S, B>,
    ) -> io::Result<Listener>;

    /// Serves a socket that is listening already, because it was inherited or needs options of your
    /// own. It is made non-blocking and close-on-exec.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// let socket = std::net::TcpListener::bind("127.0.0.1:0")?;
    /// el.adopt_listener(socket, el.service())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If `socket` is not a listening stream socket, or as for [`listen`](Self::listen). The socket
    /// is then closed.
    fn adopt_listener(
        &mut self,
        socket: impl Into<OwnedFd>,
        service: Service<S, B>,
    ) -> io::Result<Listener>;

    /// Starts to connect, without blocking. `on_open` follows, or `on_close` with
    /// [`Reason::ConnectFailed`]. Writes may be queued meanwhile.
    ///
    /// A host name is looked up on a thread outside the pool of `ae-task`, and concurrent connects
    /// to one name share the lookup. Its addresses are tried 250 ms apart, or sooner if one fails,
    /// alternating between IPv6 and IPv4, and the first to connect is used. One
    /// [`connect_timeout`](Service::connect_timeout) covers all of that.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// let conn = el.connect("localhost:6379", el.service())?;
    /// el.write(conn, "PING\r\n")?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the address is malformed, no socket can be made, the service's limits contradict each
    /// other, or a [shutdown](Self::shutdown) is under way. No callback follows.
    fn connect(&mut self, address: impl Into<Address>, service: Service<S, B>) -> io::Result<Conn>;

    /// Makes a connection from a connected stream socket, such as a `TcpStream` or a `UnixStream`.
    /// `on_open` follows.
    ///
    /// # Errors
    ///
    /// If `socket` is not a connected stream socket, if the loop refuses it, or as for
    /// [`connect`](Self::connect). The socket is then closed.
    fn adopt(&mut self, socket: impl Into<OwnedFd>, service: Service<S, B>) -> io::Result<Conn>;

    /// Queues all of `data`. It is sent before the loop next sleeps, after the before-sleep hooks.
    ///
    /// # Errors
    ///
    /// If the connection is closed or closing, or if the write would exceed
    /// [`max_output`](Service::max_output), which closes the connection. A connection that has
    /// failed counts as closed, except while its `on_data` gets the last input: what is written
    /// then is [unsent](Self::unsent).
    fn write(&mut self, conn: Conn, data: impl AsRef<[u8]>) -> io::Result<Flow>;

    /// The connection as an [`io::Write`], for `write!` and for serialisers.
    ///
    /// ```
    /// # use ae_net::{Conn, Net};
    /// use std::io::Write;
    ///
    /// fn greet(el: &mut ae_auto::EventLoop, conn: Conn, name: &str) -> std::io::Result<()> {
    ///     writeln!(el.writer(conn), "hello, {name}")
    /// }
    /// ```
    fn writer(&mut self, conn: Conn) -> Writer<'_, S, B>;

    /// Like [`write`](Self::write), without the copy. The connection keeps `data` until it is sent.
    ///
    /// ```
    /// # use ae_net::{Conn, Net};
    /// fn broadcast(el: &mut ae_auto::EventLoop, members: &[Conn], message: Vec<u8>) {
    ///     let message = ae_net::Bytes::from(message);
    ///     for &member in members {
    ///         _ = el.write_shared(member, message.clone());
    ///     }
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`write`](Self::write).
    fn write_shared(&mut self, conn: Conn, data: Bytes) -> io::Result<Flow>;

    /// Queues a range of a regular file, in order with other writes. Linux sends it with
    /// `sendfile`.
    ///
    /// The range counts towards the [marks](Service::marks) in full, and towards
    /// [`max_output`](Service::max_output) as 4 KiB. The file's own position is not used. The file
    /// is read as it is sent, which blocks the loop if it is not in the page cache. If a part is gone or
    /// cannot be read by then, the connection is reset with [`Reason::Error`].
    ///
    /// Do not change the file until the peer has read it. `sendfile` lends the file's own pages to the
    /// kernel, so the peer can get new bytes, or zeros after a truncation, and then a normal end. To
    /// replace a file, write a new one and rename it over the old: an open `File` keeps its content.
    ///
    /// ```
    /// # use ae_net::{Conn, Net};
    /// fn download(el: &mut ae_auto::EventLoop, conn: Conn, path: &str) -> std::io::Result<()> {
    ///     let file = std::fs::File::open(path)?;
    ///     let len = file.metadata()?.len();
    ///     el.write(conn, format!("{len}\n"))?;
    ///     el.send_file(conn, file, 0..len)?;
    ///     el.close(conn)
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`write`](Self::write). If `file` is not a regular file, or `range` is not within it,
    /// the error is [`io::ErrorKind::InvalidInput`] and the connection goes on.
    fn send_file(
        &mut self,
        conn: Conn,
        file: impl Into<Rc<File>>,
        range: Range<u64>,
    ) -> io::Result<Flow>;

    /// Makes each connection's input the other's output, starting with what `on_data` has not
    /// consumed. From now on `on_data` and `on_end` are not called for them. Either may still be
    /// connecting. Linux moves large transfers with `splice`.
    ///
    /// A half-close is passed on, and each side closes when both directions have ended. If one
    /// fails or times out, the other delivers what it has and is then reset. [`close`](Self::close)
    /// and [`abort`](Self::abort) on one side end both. A relay goes on during the grace period of
    /// a [shutdown](Self::shutdown).
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let el = ae_auto::EventLoop::<()>::new()?;
    /// let proxy = el.service().on_open(|el, _, client| {
    ///     let server = el.connect(([127, 0, 0, 1], 6379), el.service());
    ///     if server.and_then(|server| el.relay(client, server)).is_err() {
    ///         _ = el.abort(client);
    ///     }
    /// });
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If either connection has closed, is closing or is relayed already, or if `a` equals `b`.
    fn relay(&mut self, a: Conn, b: Conn) -> io::Result<()>;

    /// How many bytes a [relay](Self::relay) has read from this connection and passed to the other.
    /// It works in `on_close` too.
    ///
    /// # Errors
    ///
    /// If `on_close` has returned.
    fn relayed(&self, conn: Conn) -> io::Result<u64>;

    /// Moves a connection to another service, whose callbacks, limits and timeouts it has from now on.
    ///
    /// The new service's `on_open` follows, and then it is offered the input that has not been consumed.
    /// The old one gets no more callbacks, not even `on_close`. The connection keeps its key, its output,
    /// its relay, any pause, and its place in a listener's `max_connections`. It also keeps its filter or
    /// its lack of one, whatever the new service has.
    ///
    /// # Errors
    ///
    /// If the connection has closed, or the service's limits contradict each other.
    fn set_service(&mut self, conn: Conn, service: Service<S, B>) -> io::Result<()>;

    /// [Moves](Self::set_service) an open connection to a service with a [filter](Service::filter), and
    /// starts that filter. The service's `on_open` follows the handshake, or its `on_close` with
    /// [`Reason::HandshakeFailed`].
    ///
    /// Output that is queued now leaves unfiltered, and may stall for no longer than the
    /// [`handshake_timeout`](Service::handshake_timeout). Later writes wait for the handshake.
    /// `early_input` says what becomes of the input that `on_data` leaves. The filter is given no host
    /// name.
    ///
    /// ```
    /// # use ae_net::{EarlyInput, Net, Service};
    /// fn plain(secure: Service<(), ae_auto::Backend>) -> Service<(), ae_auto::Backend> {
    ///     Service::<(), ae_auto::Backend>::new().on_data(move |el, _, conn, data| {
    ///         if !data.starts_with(b"STARTTLS\r\n") {
    ///             return 0;
    ///         }
    ///         _ = el.write(conn, "220 go ahead\r\n");
    ///         if el.start_filter(conn, secure.clone(), EarlyInput::Refuse).is_err() {
    ///             _ = el.abort(conn);
    ///         }
    ///         10
    ///     })
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// If the service has no filter or cannot make one, or if the connection is not open for output, has
    /// a filter or is relayed. The connection is then as it was.
    fn start_filter(
        &mut self,
        conn: Conn,
        service: Service<S, B>,
        early_input: EarlyInput,
    ) -> io::Result<()>;

    /// Replaces the [idle](Service::idle_timeout) and the [read](Service::read_timeout) timeout of one
    /// connection, and restarts both.
    ///
    /// ```
    /// # use ae_net::{Conn, Net};
    /// /// The read timeout was for the first bytes, and must not cut a long download.
    /// fn tunnel(el: &mut ae_auto::EventLoop, client: Conn, server: Conn) -> std::io::Result<()> {
    ///     el.set_timeouts(client, std::time::Duration::from_secs(300), None)?;
    ///     el.relay(client, server)
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// If the connection has closed.
    fn set_timeouts(
        &mut self,
        conn: Conn,
        idle: impl Into<Option<Duration>>,
        read: impl Into<Option<Duration>>,
    ) -> io::Result<()>;

    /// Takes a connection out of the loop without closing its socket. `on_close` follows, with
    /// [`Reason::Detached`].
    ///
    /// The output is returned as it stands, so it may include replies that no before-sleep hook has seen.
    /// Queued files are read into it. A pause and the timeouts do not go with the connection.
    ///
    /// # Errors
    ///
    /// If the connection is not open for output, has a filter, is relayed or is simulated, or if its files
    /// cannot be read or are longer than `max_output`. Also from its own `on_data` or `on_end`, which have
    /// its input: [pause](Self::pause) it there, and detach it from a timer. A backend with completions
    /// that lacks `take_unsent` refuses too. The connection is then as it was.
    ///
    /// A connection whose peer has half-closed is closing, unless its service turns `close_on_end` off.
    fn detach(&mut self, conn: Conn) -> io::Result<Detached>;

    /// Serves a connection that was [detached](Self::detach). `on_open` follows, and then the input is
    /// offered. The output is queued before anything else. If the service has a filter, that
    /// [starts](Self::start_filter) with the input. The socket's close-on-exec flag is left as it is.
    ///
    /// # Errors
    ///
    /// As for [`adopt`](Self::adopt). The error is `NotConnected` if the peer has reset the connection.
    fn adopt_detached(&mut self, detached: Detached, service: Service<S, B>) -> io::Result<Conn>;

    /// Stops accepting, and returns the socket for [`adopt_listener`](Self::adopt_listener). Clients wait
    /// in its backlog meanwhile.
    ///
    /// # Errors
    ///
    /// If the listener has been closed, or is simulated.
    fn detach_listener(&mut self, listener: Listener) -> io::Result<OwnedFd>;

    /// Stops reading and calling `on_data`. The peer is held back once the kernel's buffers fill.
    ///
    /// If a paused connection fails, it keeps the input that has arrived until it is resumed, is
    /// closed or reaches its idle timeout. Without such input it closes, within about a second.
    ///
    /// # Errors
    ///
    /// If the connection has closed.
    fn pause(&mut self, conn: Conn) -> io::Result<()>;

    /// Undoes [`pause`](Self::pause), and offers any kept input again.
    ///
    /// # Errors
    ///
    /// If the connection has closed.
    fn resume(&mut self, conn: Conn) -> io::Result<()>;

    /// Half-closes: the peer sees the end once the queued output has been sent. Reading goes on,
    /// and the connection closes when the peer has finished too. Only the idle and read timeouts
    /// limit that wait.
    ///
    /// # Errors
    ///
    /// If the connection has closed.
    fn close_write(&mut self, conn: Conn) -> io::Result<()>;

    /// Closes once the queued output has been sent, and discards input from now on. See
    /// [`close_timeout`](Service::close_timeout) and [`linger`](Service::linger).
    ///
    /// # Errors
    ///
    /// If the connection has closed.
    fn close(&mut self, conn: Conn) -> io::Result<()>;

    /// Closes now, and drops the queued output. A TCP peer sees a reset, so that it cannot mistake
    /// a truncated stream for a complete one.
    ///
    /// # Errors
    ///
    /// If the connection has closed.
    fn abort(&mut self, conn: Conn) -> io::Result<()>;

    /// Stops listening. The listener's connections go on, and a Unix socket's file stays.
    ///
    /// # Errors
    ///
    /// If the listener has been closed already.
    fn close_listener(&mut self, listener: Listener) -> io::Result<()>;

    /// Closes every listener and every connection, and cuts off those that are left after `grace`.
    /// `done` runs after the last `on_close`, and usually stops the loop. Until then `listen`,
    /// `connect` and `adopt` fail with [`io::ErrorKind::ConnectionAborted`]. The exception is a service
    /// that [outlasts the clients](Service::outlasts_clients).
    ///
    /// Clients that are waiting are accepted, and each connection is first offered the input that has
    /// arrived. To leave the waiting clients to another process that shares a listener,
    /// [close the listener](Self::close_listener) before this call.
    ///
    /// A service with an [`on_shutdown`](Service::on_shutdown) then closes its connections itself. Any
    /// other connection is [closed](Self::close), once `on_drained` has finished its reply. One that has
    /// not opened and has no output ends with [`Reason::Shutdown`].
    ///
    /// A peer that does not close delays `done` by the service's [`linger`](Service::linger). The
    /// files of Unix sockets stay.
    fn shutdown(
        &mut self,
        grace: Duration,
        done: impl FnOnce(&mut EventLoop<S, B>, &mut S) + 'static,
    );

    /// How many bytes of output are queued.
    ///
    /// # Errors
    ///
    /// If the connection has closed.
    fn queued(&self, conn: Conn) -> io::Result<usize>;

    /// Whether the kernel has every byte that was written, and the end of the output if that was asked
    /// for. The kernel delivers those even if the program exits.
    ///
    /// After `Pending`, [`on_drained`](Service::on_drained) is called once the kernel has them, or else
    /// `on_close`. The call sends nothing sooner than it would be sent anyway.
    ///
    /// # Errors
    ///
    /// If the connection has failed or closed.
    fn poll_flush(&mut self, conn: Conn) -> io::Result<Poll<()>>;

    /// How many of the written bytes have not reached the peer's system. These are the queued ones,
    /// those that were dropped, and those that a TCP peer has not acknowledged. It is zero after a
    /// clean close. Behind a [filter](Service::filter), a batch that has only partly arrived counts
    /// in full.
    ///
    /// It works in `on_close` too.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let el = ae_auto::EventLoop::<()>::new()?;
    /// let service = el.service().on_close(|el, _, conn, reason| {
    ///     if let Ok(lost @ 1..) = el.unsent(conn) {
    ///         eprintln!("{lost} bytes were not delivered: {reason}");
    ///     }
    /// });
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If `on_close` has returned.
    fn unsent(&mut self, conn: Conn) -> io::Result<u64>;

    /// How many connections there are, including those that are opening or closing.
    fn connection_count(&self) -> usize;

    /// Limits the [memory that all connections hold](Self::memory_in_use) together. By default there
    /// is no limit.
    ///
    /// Past the budget, the connections that hold most are closed with [`Reason::MemoryLimit`] until the
    /// rest fit. Within a turn it can be passed by 1 MiB and one read, and by 8 MiB more for the moment in
    /// which a long message moves to a larger block. Allow twice the length of the longest message.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// el.set_memory_budget(256 << 20);
    /// assert_eq!(el.memory_in_use(), 0);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    fn set_memory_budget(&mut self, bytes: impl Into<Option<usize>>);

    /// How many bytes the connections hold: the blocks of their input and output, what is in the pipes
    /// of relays, and what filters have yet to pass on. A [shared](Self::write_shared) buffer counts for
    /// each connection that has it. The fixed size of a connection and of its filter does not count.
    fn memory_in_use(&self) -> usize;

    /// The address that a listener is bound to, with the port that it got.
    ///
    /// # Errors
    ///
    /// If the listener has been closed.
    fn listener_address(&self, listener: Listener) -> io::Result<Address>;

    /// The address of this end of a connection.
    ///
    /// # Errors
    ///
    /// If the connection has closed, or the system refuses.
    fn local_address(&self, conn: Conn) -> io::Result<Address>;

    /// The address of the other end of a connection.
    ///
    /// # Errors
    ///
    /// If the connection is not open yet, has closed, or was reset. illumos also refuses once the
    /// output has ended, and macOS once both directions have.
    fn peer_address(&self, conn: Conn) -> io::Result<Address>;

    /// Lends the socket, for options such as keep-alive. Do not read or write through it, and do
    /// not give it an `SO_LINGER` time, because closing it would then block the loop.
    ///
    /// # Errors
    ///
    /// If the connection has closed, is still looking for its host's address, or is simulated.
    fn socket(&self, conn: Conn) -> io::Result<BorrowedFd<'_>>;

    /// Lends a listener's socket, for options or to hand a copy to another process. Do not accept
    /// through it.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// let listener = el.listen("127.0.0.1:0", el.service())?;
    /// let copy = el.listener_socket(listener)?.try_clone_to_owned()?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the listener has been closed.
    fn listener_socket(&self, listener: Listener) -> io::Result<BorrowedFd<'_>>;

    /// Who is at the other end of a Unix socket.
    ///
    /// ```
    /// # use ae_net::Net;
    /// # let el = ae_auto::EventLoop::<()>::new()?;
    /// let for_root = el.service().on_open(|el, _, conn| {
    ///     if !el.peer_credentials(conn).is_ok_and(|peer| peer.uid() == 0) {
    ///         _ = el.abort(conn);
    ///     }
    /// });
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the connection is not open, or is not over a Unix socket.
    fn peer_credentials(&self, conn: Conn) -> io::Result<Credentials>;

    /// Calls `look` with the connection's [filter](Service::filter), and returns its result.
    ///
    /// # Errors
    ///
    /// If the connection has closed, or has no filter of the type `F`.
    fn with_filter<F: Filter, T>(&self, conn: Conn, look: impl FnOnce(&F) -> T) -> io::Result<T>;
}
