//! The calls that streams make on their loop, with the loop's type erased.

use std::io::{self, IoSlice};
use std::task::Poll;

use ae_core::ApiState;
use ae_net::{Conn, Flow, Listener, Net};
use ae_task::LocalHandle;

use crate::state::CHUNK;

#[derive(Clone, Copy)]
pub(crate) enum Call {
    Resume(Conn),
    CloseWrite(Conn),
    Close(Conn),
    Abort(Conn),
    CloseListener(Listener),
}

/// The outer result says whether the loop could be reached, and the inner one is that of `ae-net`.
pub(crate) trait Calls {
    /// Queues up to `CHUNK` bytes, and returns how many.
    fn write(&self, conn: Conn, slices: &[IoSlice<'_>]) -> io::Result<io::Result<(usize, Flow)>>;

    fn poll_flush(&self, conn: Conn) -> io::Result<io::Result<Poll<()>>>;

    /// Makes `call` now if the loop can be reached, and else in its next turn. The call itself fails only
    /// if the connection has closed, which `on_close` reports.
    fn make(&self, call: Call);
}

impl<S: 'static, B: ApiState> Calls for LocalHandle<S, B> {
    fn write(&self, conn: Conn, slices: &[IoSlice<'_>]) -> io::Result<io::Result<(usize, Flow)>> {
        self.with(|el, _| {
            let (mut count, mut flow) = (0, Flow::Open);
            for slice in slices.iter().filter(|slice| !slice.is_empty()) {
                let len = slice.len().min(CHUNK - count);
                (count, flow) = (count + len, el.write(conn, &slice[..len])?);
                if count == CHUNK {
                    break;
                }
            }
            Ok((count, flow))
        })
    }

    fn poll_flush(&self, conn: Conn) -> io::Result<io::Result<Poll<()>>> {
        self.with(|el, _| el.poll_flush(conn))
    }

    fn make(&self, call: Call) {
        let made = self.with(|el, _| match call {
            Call::Resume(conn) => el.resume(conn),
            Call::CloseWrite(conn) => el.close_write(conn),
            Call::Close(conn) => el.close(conn),
            Call::Abort(conn) => el.abort(conn),
            Call::CloseListener(listener) => el.close_listener(listener),
        });
        if made.is_err() {
            // If the loop is gone, it has closed everything.
            let handle = self.clone();
            _ = self.spawn(async move { handle.make(call) });
        }
    }
}
