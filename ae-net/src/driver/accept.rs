//! Accepting clients from a listener.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Mask, Next};
use socket2::{Domain, Socket, Type};

use super::open;
use super::registry::BoundService;
use crate::Listener;
use crate::error::is_retryable;
use crate::machine::{Notice, Origin};
use crate::transport::set_options;

const ACCEPTS_PER_EVENT: usize = 64;
/// How long a listener stops accepting when the process is out of descriptors or memory.
const ACCEPT_BACKOFF: Duration = Duration::from_millis(25);

pub(super) struct Acceptor<S, B> {
    listener: Listener,
    service: Rc<BoundService<S, B>>,
    is_unix: bool,
    /// Whether an accepted socket gets all of the service's options from the listener.
    inherits_options: bool,
    /// Whether the last accept failed, so that a long shortage is reported once.
    failing: bool,
}

impl<S: 'static, B: ApiState> Acceptor<S, B> {
    pub(super) fn new(
        listener: Listener,
        service: Rc<BoundService<S, B>>,
        is_unix: bool,
        inherits_options: bool,
    ) -> Self {
        Acceptor { listener, service, is_unix, inherits_options, failing: false }
    }

    pub(super) fn accept(&mut self, el: &mut EventLoop<S, B>, state: &mut S) {
        for _ in 0..ACCEPTS_PER_EVENT {
            // A callback may have closed the listener.
            let Ok(socket) = el.get(self.listener.0) else { return };
            match check_free_descriptor(socket).and_then(|()| accept_nonblocking(socket)) {
                Ok(socket) => {
                    self.failing = false;
                    if let Err(error) = self.serve_client(el, state, socket) {
                        self.report(el, state, error);
                    }
                }
                Err(error) if is_retryable(&error) => return,
                Err(error) if concerns_one_client(&error) => {}
                Err(error) => {
                    self.back_off(el);
                    if !std::mem::replace(&mut self.failing, true) {
                        self.report(el, state, error);
                    }
                    return;
                }
            }
        }
    }

    fn serve_client(
        &self,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        socket: Socket,
    ) -> io::Result<()> {
        self.service.check_room()?;
        if !self.inherits_options {
            // Ignore failures: a Unix socket has none of TCP's options, and macOS refuses them once
            // the client has gone.
            _ = set_options(&socket, &self.service.policy.limits);
            _ = open::clear_linger(&socket);
        }
        let service = Rc::clone(&self.service);
        let connection = open::register(el, service, socket, self.is_unix, Origin::Accepted)?;
        connection.deliver(el, state, &[Notice::Open]);
        Ok(())
    }

    /// Stops watching the listener for a while. Without a free descriptor the listener stays
    /// readable, and the loop would spin on it. Clients wait in the backlog meanwhile.
    fn back_off(&self, el: &mut EventLoop<S, B>) {
        let io = self.listener.0;
        _ = el.disable(io, Mask::READABLE);
        let timer =
            el.add_timer(ACCEPT_BACKOFF, move |el, _, _| match el.enable(io, Mask::READABLE) {
                Ok(()) => Next::Stop,
                Err(_) => Next::After(ACCEPT_BACKOFF),
            });
        self.service.registry.listeners.borrow_mut().insert(self.listener, Some(timer));
    }

    fn report(&self, el: &mut EventLoop<S, B>, state: &mut S, error: io::Error) {
        if let Some(callback) = &self.service.callbacks.on_accept_error {
            callback(el, state, self.listener, error);
        }
    }
}

/// Whether an accept failed because of one client, so that the listener can go on. Linux's accept
/// also passes on a network error that was pending on the new socket.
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

/// Fails if no descriptor is free for a client. macOS's accept takes the client from the backlog
/// before it allocates a descriptor, and closes the client if that fails.
fn check_free_descriptor(listener: &Socket) -> io::Result<()> {
    // A duplicate costs less, but only a new socket also tests the system-wide limit on files.
    let trial = match cfg!(target_vendor = "apple") {
        true => Socket::new_raw(Domain::UNIX, Type::DGRAM, None),
        false => listener.try_clone(),
    };
    match trial {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
            Err(error)
        }
        _ => Ok(()),
    }
}

#[cfg(not(target_vendor = "apple"))]
fn accept_nonblocking(listener: &Socket) -> io::Result<Socket> {
    Ok(listener.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)?.0)
}

/// macOS has no `accept4`. socket2's `accept` sets close-on-exec.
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
