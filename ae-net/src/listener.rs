//! Listening and accepting.

use std::io;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Io, Mask, Next};
use socket2::{SockAddr, Socket, Type};

use crate::close::discard;
use crate::connection::try_later;
use crate::hub::Hub;
use crate::{Address, Service, open};

const ACCEPTS_PER_EVENT: usize = 64;
/// The kernel lowers this to the most that it allows.
const BACKLOG: i32 = 65_535;
/// How long a listener rests when the process is out of descriptors.
const REST: Duration = Duration::from_millis(25);

/// The key of a listening socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Listener(pub(crate) Io<Socket>);

pub(crate) fn listen<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    address: &Address,
    service: Rc<Service<S, B>>,
) -> io::Result<Listener> {
    let target = address.to_system()?;
    let socket = Socket::new(target.domain(), Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    match address {
        Address::Tcp(_) => {
            socket.set_reuse_address(true)?;
            socket.set_reuse_port(service.limits.reuse_port)?;
            // Accepted sockets inherit this.
            socket.set_tcp_nodelay(service.limits.nodelay)?;
        }
        Address::Unix(path) => remove_if_abandoned(path, &target)?,
    }
    socket.bind(&target)?;
    socket.listen(BACKLOG)?;

    Hub::install(el);
    let listener = Listener(el.add(socket)?);
    let mut acceptor = Acceptor { listener, service, seats: Rc::new(()), failing: false };
    if let Err(error) = el.on_readable(listener.0, move |el, state, _| acceptor.accept(el, state)) {
        discard(el, listener.0);
        return Err(error.into());
    }
    Hub::of(el).listeners.borrow_mut().insert(listener, None);
    Ok(listener)
}

/// A Unix socket's file outlives its server, and would keep the next one from starting.
fn remove_if_abandoned(path: &Path, address: &SockAddr) -> io::Result<()> {
    if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket()) {
        let probe = Socket::new(address.domain(), Type::STREAM, None)?;
        probe.set_nonblocking(true)?;
        if probe.connect(address).is_err_and(|e| e.kind() == io::ErrorKind::ConnectionRefused) {
            std::fs::remove_file(path)?;
        }
    }
    Ok(())
}

pub(crate) fn close<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    listener: Listener,
) -> io::Result<()> {
    el.get(listener.0)?;
    let rest = Hub::of(el).listeners.borrow_mut().remove(&listener);
    if let Some(timer) = rest.flatten() {
        _ = el.cancel_timer(timer);
    }
    discard(el, listener.0);
    Ok(())
}

struct Acceptor<S, B> {
    listener: Listener,
    service: Rc<Service<S, B>>,
    /// Each open connection has a clone.
    seats: Rc<()>,
    /// Whether the last accept failed, so that a long shortage is reported once.
    failing: bool,
}

impl<S: 'static, B: ApiState> Acceptor<S, B> {
    fn accept(&mut self, el: &mut EventLoop<S, B>, state: &mut S) {
        for _ in 0..ACCEPTS_PER_EVENT {
            // A callback may have closed the listener.
            let Ok(socket) = el.get(self.listener.0) else { return };
            match accept_nonblocking(socket) {
                Ok(socket) => {
                    self.failing = false;
                    if let Err(error) = self.admit(el, state, socket) {
                        self.report(el, state, error);
                    }
                }
                Err(error) if try_later(&error) => return,
                Err(error) if concerns_one_client(&error) => {}
                Err(error) => {
                    self.rest(el);
                    if !std::mem::replace(&mut self.failing, true) {
                        self.report(el, state, error);
                    }
                    return;
                }
            }
        }
    }

    fn admit(&self, el: &mut EventLoop<S, B>, state: &mut S, socket: Socket) -> io::Result<()> {
        let most = self.service.limits.max_connections;
        if Rc::strong_count(&self.seats) > most {
            let message = format!("turned a client away: `max_connections` is {most}");
            return Err(io::Error::new(io::ErrorKind::QuotaExceeded, message));
        }
        let connection = open::register(el, socket, Rc::clone(&self.service), Mask::READABLE)?;
        connection.state().seat = Some(Rc::clone(&self.seats));
        connection.open(el, state);
        Ok(())
    }

    /// Out of descriptors the listener stays readable, and the loop would spin on it. Clients wait
    /// in the backlog meanwhile.
    fn rest(&self, el: &mut EventLoop<S, B>) {
        let io = self.listener.0;
        _ = el.disable(io, Mask::READABLE);
        let timer = el.add_timer(REST, move |el, _, _| match el.enable(io, Mask::READABLE) {
            Ok(()) => Next::Stop,
            Err(_) => Next::After(REST),
        });
        Hub::of(el).listeners.borrow_mut().insert(self.listener, Some(timer));
    }

    fn report(&self, el: &mut EventLoop<S, B>, state: &mut S, error: io::Error) {
        if let Some(callback) = &self.service.on_accept_error {
            callback(el, state, self.listener, error);
        }
    }
}

/// Whether a client has gone and the listener is well. Linux's accept also passes on a network
/// error that was pending on the new socket.
fn concerns_one_client(error: &io::Error) -> bool {
    match error.raw_os_error() {
        Some(libc::ECONNABORTED | libc::EPROTO) => true,
        #[cfg(target_os = "linux")]
        Some(
            libc::ENETDOWN
            | libc::ENETUNREACH
            | libc::ENONET
            | libc::EHOSTDOWN
            | libc::EHOSTUNREACH
            | libc::ENOPROTOOPT
            | libc::EOPNOTSUPP,
        ) => true,
        _ => false,
    }
}

#[cfg(not(target_vendor = "apple"))]
fn accept_nonblocking(listener: &Socket) -> io::Result<Socket> {
    Ok(listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)?.0)
}

/// This also sets close-on-exec and `SO_NOSIGPIPE`.
#[cfg(target_vendor = "apple")]
fn accept_nonblocking(listener: &Socket) -> io::Result<Socket> {
    let (socket, _) = listener.accept()?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shortage_rests_the_listener_and_a_lost_client_does_not() {
        let goes_on = |errno| concerns_one_client(&io::Error::from_raw_os_error(errno));
        assert!(goes_on(libc::ECONNABORTED));
        assert_eq!(goes_on(libc::EHOSTUNREACH), cfg!(target_os = "linux"));
        assert!(
            ![libc::EMFILE, libc::ENFILE, libc::ENOBUFS, libc::ENOMEM].into_iter().any(goes_on)
        );
    }
}
