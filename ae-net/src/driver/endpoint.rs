//! What the loop owns of a connection.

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

/// When the loop is dropped with the connection open, this decides what the peer sees.
impl<S, B> Drop for Endpoint<S, B> {
    fn drop(&mut self) {
        let (hub, mut machine) = (self.connection.hub(), self.connection.machine_mut());
        // A forked child that only drops the loop must leave its parent's sockets as they are.
        if !machine.has_finished()
            && hub.runs_here()
            && (machine.would_cut() || hub.was_inherited())
        {
            set_reset(&self.socket, machine.would_cut());
        }
        machine.abort();
    }
}
