//! What each call of [`Net`] does.

use std::any::Any;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use ae_core::{ApiState, EventLoop};
use bytes::Bytes;
use socket2::Socket;

use crate::driver::{
    self, Connection, Registry, budget, changes, dial, listener, open, relay, shutdown,
};
use crate::machine::{Call, Origin};
use crate::memory::{MIN_LEND_LEN, Queue, Segment};
use crate::transport::{Wire, peer_credentials};
use crate::{
    Address, Conn, Credentials, Detached, EarlyInput, Filter, Flow, Listener, Net, Service, Writer,
    error,
};

/// Once this many bytes are queued, writes of the offered input are copied and no longer share its
/// block, which can be four times as large as the bytes that are used of it.
const MAX_QUEUED_FOR_LENDING: u64 = 1 << 20;

impl<S: 'static, B: ApiState> Net<S, B> for EventLoop<S, B> {
    fn listen(
        &mut self,
        address: impl Into<Address>,
        service: Service<S, B>,
    ) -> io::Result<Listener> {
        let (address, service) = (address.into(), driver::bind_listener(self, service)?);
        listener::listen(self, &address, &service).map_err(|e| address.explain("listen on", e))
    }

    fn adopt_listener(
        &mut self,
        socket: impl Into<OwnedFd>,
        service: Service<S, B>,
    ) -> io::Result<Listener> {
        let service = driver::bind_listener(self, service)?;
        let wire = Wire::adopt_listener(self, socket.into())?;
        // Set the options on each accepted socket: clients that are in the backlog already would not
        // inherit an option that was set on the listener now.
        listener::serve(self, wire, &service, false)
    }

    fn connect(&mut self, address: impl Into<Address>, service: Service<S, B>) -> io::Result<Conn> {
        let (address, service) = (address.into(), driver::bind(self, service)?);
        dial::connect(self, &address, service).map_err(|e| address.explain("connect to", e))
    }

    fn adopt(&mut self, socket: impl Into<OwnedFd>, service: Service<S, B>) -> io::Result<Conn> {
        let service = driver::bind(self, service)?;
        let wire = Wire::adopt(self, socket.into(), &service.policy.limits)?;
        open::serve(self, service, wire, Origin::Adopted)
    }

    #[inline]
    fn write(&mut self, conn: Conn, data: impl AsRef<[u8]>) -> io::Result<Flow> {
        write(self, conn, data.as_ref())
    }

    fn writer(&mut self, conn: Conn) -> Writer<'_, S, B> {
        Writer { el: self, conn }
    }

    fn write_shared(&mut self, conn: Conn, data: Bytes) -> io::Result<Flow> {
        queue(self, conn, (data.len() as u64, data.len()), |queue, registry| {
            queue.share(data, &registry.pool)
        })
    }

    fn send_file(
        &mut self,
        conn: Conn,
        file: impl Into<Rc<File>>,
        range: Range<u64>,
    ) -> io::Result<Flow> {
        let file = peek(self, conn, |_| ()).map(|()| file.into())?;
        let metadata = file.metadata()?;
        if !metadata.is_file() || range.start > range.end || range.end > metadata.len() {
            return Err(error::bad_range(&metadata, range));
        }
        let file = Segment::File(file, range);
        queue(self, conn, (file.len(), file.weight()), |queue, registry| {
            queue.push(file, &registry.pool)
        })
    }

    fn relay(&mut self, a: Conn, b: Conn) -> io::Result<()> {
        relay::relay(self, a, b)
    }

    fn relayed(&self, conn: Conn) -> io::Result<u64> {
        let relayed =
            Registry::of(self).and_then(|all| all.peek(conn, |one| one.machine.relayed()));
        relayed.ok_or_else(error::stale)
    }

    fn set_service(&mut self, conn: Conn, service: Service<S, B>) -> io::Result<()> {
        set_service(self, conn, service, None)
    }

    fn start_filter(
        &mut self,
        conn: Conn,
        service: Service<S, B>,
        early_input: EarlyInput,
    ) -> io::Result<()> {
        set_service(self, conn, service, Some(early_input))
    }

    fn set_timeouts(
        &mut self,
        conn: Conn,
        idle: impl Into<Option<Duration>>,
        read: impl Into<Option<Duration>>,
    ) -> io::Result<()> {
        let (registry, idle, read) =
            (Registry::of(self).cloned().ok_or_else(error::stale)?, idle.into(), read.into());
        registry.with_open(self, conn, |connection, _| {
            connection.machine.handle_timeouts(idle, read);
            Ok(())
        })
    }

    fn detach(&mut self, conn: Conn) -> io::Result<Detached> {
        socket_of(self, conn)?;
        let (socket, input, output) =
            driver::install(self).with_open(self, conn, changes::detach)?;
        Ok(Detached { socket: socket.into_fd()?, input, output })
    }

    fn adopt_detached(&mut self, detached: Detached, service: Service<S, B>) -> io::Result<Conn> {
        let service = driver::bind(self, service)?;
        let wire = Wire::adopt(self, detached.socket, &service.policy.limits)?;
        changes::adopt(self, service, (wire, &detached.input, &detached.output))
    }

    fn detach_listener(&mut self, listener: Listener) -> io::Result<OwnedFd> {
        self.listener_socket(listener)?;
        listener::remove(self, listener)?.release(self)?.into_fd()
    }

    fn pause(&mut self, conn: Conn) -> io::Result<()> {
        call(self, conn, Call::Pause(true))
    }

    fn resume(&mut self, conn: Conn) -> io::Result<()> {
        call(self, conn, Call::Pause(false))
    }

    fn close_write(&mut self, conn: Conn) -> io::Result<()> {
        call(self, conn, Call::CloseWrite)
    }

    fn close(&mut self, conn: Conn) -> io::Result<()> {
        call(self, conn, Call::Close)
    }

    fn abort(&mut self, conn: Conn) -> io::Result<()> {
        call(self, conn, Call::Abort)
    }

    fn close_listener(&mut self, listener: Listener) -> io::Result<()> {
        listener::close(self, listener)
    }

    fn shutdown(&mut self, grace: Duration, done: impl FnOnce(&mut Self, &mut S) + 'static) {
        shutdown::shutdown(driver::install(self), self, grace, done);
    }

    fn queued(&self, conn: Conn) -> io::Result<usize> {
        peek(self, conn, |connection| {
            connection.machine.queue().len().try_into().unwrap_or(usize::MAX)
        })
    }

    fn poll_flush(&mut self, conn: Conn) -> io::Result<Poll<()>> {
        let registry = Registry::of(self).cloned().ok_or_else(error::stale)?;
        registry.with_open(self, conn, |connection, _| connection.machine.handle_flush())
    }

    fn unsent(&mut self, conn: Conn) -> io::Result<u64> {
        let registry = Registry::of(self).cloned().ok_or_else(error::stale)?;
        let unsent =
            registry.with(self, conn, |one, el| one.machine.unsent() + one.undelivered(el) as u64);
        unsent.ok_or_else(error::stale)
    }

    fn connection_count(&self) -> usize {
        Registry::of(self).map_or(0, |registry| registry.count.get())
    }

    fn set_memory_budget(&mut self, bytes: impl Into<Option<usize>>) {
        driver::install(self).pool.budget.set(bytes.into());
    }

    fn memory_in_use(&self) -> usize {
        Registry::of(self).map_or(0, |registry| registry.pool.in_use())
    }

    fn listener_address(&self, listener: Listener) -> io::Result<Address> {
        listener::peek(self, listener, Wire::local_address)?
    }

    fn local_address(&self, conn: Conn) -> io::Result<Address> {
        peek_wire(self, conn, Wire::local_address)?
    }

    fn peer_address(&self, conn: Conn) -> io::Result<Address> {
        peek_wire(self, conn, Wire::peer_address)?
    }

    fn socket(&self, conn: Conn) -> io::Result<BorrowedFd<'_>> {
        socket_of(self, conn).map(Socket::as_fd)
    }

    fn listener_socket(&self, listener: Listener) -> io::Result<BorrowedFd<'_>> {
        Ok(self[listener::peek(self, listener, Wire::io)?.ok_or_else(error::no_socket)?].as_fd())
    }

    fn peer_credentials(&self, conn: Conn) -> io::Result<Credentials> {
        let socket = socket_of(self, conn)?;
        // Refuse a TCP socket here, because Linux would answer for it with made-up ids.
        if socket.peer_addr()?.as_socket().is_some() {
            let message = "only the peer of a Unix socket has credentials";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        peer_credentials(socket)
    }

    fn with_filter<F: Filter, T>(&self, conn: Conn, look: impl FnOnce(&F) -> T) -> io::Result<T> {
        let found =
            peek(self, conn, |one| (one.filter()?.filter() as &dyn Any).downcast_ref().map(look))?;
        found.ok_or_else(|| {
            io::Error::new(io::ErrorKind::InvalidInput, "the connection has no such filter")
        })
    }
}

/// Looks at a connection that has not closed.
fn peek<S: 'static, B: ApiState, T>(
    el: &EventLoop<S, B>,
    conn: Conn,
    look: impl FnOnce(&Connection<S, B>) -> T,
) -> io::Result<T> {
    let look = |one: &Connection<S, B>| (!one.machine.is_closed()).then(|| look(one));
    Registry::of(el).and_then(|registry| registry.peek(conn, look)?).ok_or_else(error::stale)
}

fn set_service<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    conn: Conn,
    service: Service<S, B>,
    early_input: Option<EarlyInput>,
) -> io::Result<()> {
    let registry = Registry::of(el).cloned().ok_or_else(error::stale)?;
    let service = registry.services.bind(service, &registry.pool)?;
    registry.with_open(el, conn, |one, el| {
        changes::set_service(&registry, el, one, service, early_input)
    })
}

fn call<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    conn: Conn,
    call: Call,
) -> io::Result<()> {
    let registry = Registry::of(el).cloned().ok_or_else(error::stale)?;
    registry.with_open(el, conn, |connection, _| {
        connection.machine.handle_call(call);
        Ok(())
    })
}

/// Has `add` queue output whose length and weight are `size`, once the budget has room for it.
#[inline]
fn queue<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    conn: Conn,
    size: (u64, usize),
    add: impl FnOnce(&mut Queue, &Registry<S, B>),
) -> io::Result<Flow> {
    let registry = Registry::of(el).cloned().ok_or_else(error::stale)?;
    budget::make_room(&registry, el, conn, size.1);
    registry.with_open(el, conn, |connection, _| {
        connection.machine.handle_write(size, |queue, _| add(queue, &registry))
    })
}

#[inline]
fn write<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    conn: Conn,
    data: &[u8],
) -> io::Result<Flow> {
    queue(el, conn, (data.len() as u64, data.len()), |queue, registry| {
        let may_lend = data.len() >= MIN_LEND_LEN && queue.len() < MAX_QUEUED_FOR_LENDING;
        let lent = || Segment::lent(&registry.offered_block.borrow().as_ref()?.1, data);
        match may_lend.then(lent).flatten() {
            Some(lent) => queue.push(lent, &registry.pool),
            None => queue.copy_in(data, &registry.pool),
        }
    })
}

fn peek_wire<S: 'static, B: ApiState, T>(
    el: &EventLoop<S, B>,
    conn: Conn,
    look: impl FnOnce(&Wire) -> T,
) -> io::Result<T> {
    peek(el, conn, |connection| connection.wire().map(look))?.ok_or_else(error::no_socket)
}

fn socket_of<S: 'static, B: ApiState>(el: &EventLoop<S, B>, conn: Conn) -> io::Result<&Socket> {
    Ok(&el[peek_wire(el, conn, Wire::io)?.ok_or_else(error::no_socket)?])
}
