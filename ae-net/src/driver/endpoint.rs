//! The object that the loop owns for a connection: its socket, and a reference to the rest.

use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use socket2::Socket;

use super::connection::Connection;
use crate::transport::set_reset;

pub(crate) struct Endpoint<S, B> {
    pub(super) socket: Socket,
    pub(super) connection: Rc<Connection<S, B>>,
}

impl<S, B> AsRef<Socket> for Endpoint<S, B> {
    #[inline]
    fn as_ref(&self) -> &Socket {
        &self.socket
    }
}

impl<S, B> AsFd for Endpoint<S, B> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Chooses between a reset and a normal end if the loop is dropped while the connection is open
/// (rule 3).
impl<S, B> Drop for Endpoint<S, B> {
    fn drop(&mut self) {
        // The connection has closed already, or the loop has refused its socket and that is reported.
        if self.connection.transport_ref().is_none() {
            return;
        }
        let (registry, mut machine) = (self.connection.registry(), self.connection.machine_mut());
        // A forked child that only drops the loop must leave its parent's sockets as they are.
        if !machine.has_finished()
            && registry.ran_in_this_process()
            && (machine.would_truncate() || registry.was_inherited())
        {
            set_reset(&self.socket, machine.would_truncate());
        }
        machine.abort();
    }
}
