//! The ways in which a connection begins.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask};
use socket2::{Socket, Type};

use crate::close::discard;
use crate::connection::{Connection, Phase};
use crate::hub::{Hub, Notice};
use crate::{Address, Conn, Reason, Service, input, output};

/// Puts a non-blocking socket in the loop, as a connection that is opening.
pub(crate) fn register<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    socket: Socket,
    service: Rc<Service<S, B>>,
    interest: Mask,
) -> io::Result<Rc<Connection<S, B>>> {
    let io = el.add(socket)?;
    // The first handler starts the watch, so it is that of the direction that will stay on.
    let watched = el.attach(io).and_then(|_| {
        if interest.is_writable() {
            el.on_writable(io, output::on_writable)?;
        }
        el.on_readable(io, input::on_readable)?;
        el.on_writable(io, output::on_writable)?;
        el.set_interest(io, interest)
    });
    if let Err(error) = watched {
        discard(el, io);
        return Err(error.into());
    }
    let connection = Rc::new(Connection::new(io, service, el.cached_now()));
    let hub = Hub::of(el);
    let mut connections = hub.connections.borrow_mut();
    let len = connections.len().max(io.fd() as usize + 1);
    connections.resize(len, None);
    connections[io.fd() as usize] = Some(Rc::clone(&connection));
    hub.count.set(hub.count.get() + 1);
    Ok(connection)
}

pub(crate) fn connect<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: Rc<Service<S, B>>,
) -> io::Result<Conn> {
    let target = address.to_system()?;
    let socket = Socket::new(target.domain(), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    if address.tcp().is_some() {
        socket.set_tcp_nodelay(service.limits.nodelay)?;
    }
    let started = socket.connect(&target);
    let connection = register(el, socket, service, Mask::WRITABLE)?;
    match started {
        // A refusal that comes at once reaches the user in the same way as one that comes later.
        Err(error) if !matches!(error.raw_os_error(), Some(libc::EINPROGRESS | libc::EINTR)) => {
            connection.finish(el, Reason::ConnectFailed(error));
        }
        _ => connection.restart_timer(el),
    }
    Ok(Conn(connection.io))
}

pub(crate) fn adopt<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    socket: OwnedFd,
    service: Rc<Service<S, B>>,
) -> io::Result<Conn> {
    const PEEK: i32 = libc::MSG_PEEK | libc::MSG_DONTWAIT;
    let socket = Socket::from(socket);
    if !socket.r#type().is_ok_and(|kind| kind == Type::STREAM) {
        let message = "only a stream socket can be adopted";
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    // One that has ended in both directions has no peer either, and may still hold its data.
    if socket.peer_addr().is_err_and(|error| error.kind() == io::ErrorKind::NotConnected)
        && !matches!(socket.recv_with_flags(&mut [MaybeUninit::uninit()], PEEK), Ok(1..))
    {
        let message = "only a connected socket can be adopted";
        return Err(io::Error::new(io::ErrorKind::NotConnected, message));
    }
    socket.set_nonblocking(true)?;
    // macOS refuses options once the peer has closed, and a Unix socket has no `TCP_NODELAY`.
    #[cfg(target_vendor = "apple")]
    let _ = socket.set_nosigpipe(true);
    _ = socket.set_tcp_nodelay(service.limits.nodelay);
    // With this a close would block the loop, even on a non-blocking socket.
    if socket.linger()?.is_some_and(|time| !time.is_zero()) {
        _ = socket.set_linger(None);
    }
    let connection = register(el, socket, service, Mask::NONE)?;
    Hub::notify(el, &connection, Notice::Opened);
    Ok(Conn(connection.io))
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    /// The socket of a connect has become writable. `on_open` is put off, because a turn nested in
    /// this handler would never hear that the socket has room.
    pub(crate) fn on_connected(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        match el[self.io].take_error() {
            // These two end a connection that was made, and its data may still be there to read.
            Ok(Some(error))
                if matches!(error.raw_os_error(), Some(libc::ECONNRESET | libc::EPIPE)) =>
            {
                self.state().was_reset |= error.raw_os_error() == Some(libc::ECONNRESET);
                Hub::notify(el, self, Notice::Opened);
            }
            Ok(Some(error)) | Err(error) => self.finish(el, Reason::ConnectFailed(error)),
            // Without a peer the readiness was spurious, unless the connection has come and gone.
            Ok(None) if el[self.io].peer_addr().is_err() && !self.is_writable(el) => {}
            Ok(None) => Hub::notify(el, self, Notice::Opened),
        }
    }

    fn is_writable(&self, el: &EventLoop<S, B>) -> bool {
        let ready = ae_core::wait(&el[self.io], Mask::WRITABLE, Some(std::time::Duration::ZERO));
        ready.is_ok_and(Mask::is_writable)
    }

    pub(crate) fn open(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        self.state().phase = Phase::Open;
        self.restart_timer(el);
        self.mark_dirty(el);
        self.update_interest(el);
        self.tell(el, state, &self.service.on_open);
    }
}
