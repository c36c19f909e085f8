//! What a connection's callbacks leave for its stream.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use ae_core::ApiState;
use ae_net::{Conn, Net, Reason, Service};

/// The most input that a stream holds, and the most output that one write takes.
pub(crate) const CHUNK: usize = 64 << 10;

#[derive(Default)]
pub(crate) struct State {
    /// The input from `offset` on has not been read.
    input: Vec<u8>,
    offset: usize,
    /// Whether the connection has been paused, because it has input that did not fit.
    pub(crate) is_paused: bool,
    pub(crate) input_has_ended: bool,
    /// Whether a write has to wait for `on_drained`.
    pub(crate) is_full: bool,
    pub(crate) flush: Flush,
    pub(crate) output_has_ended: bool,
    /// Whether a `connect` is waiting for `on_open`.
    pub(crate) is_connecting: bool,
    pub(crate) reason: Option<Arc<Reason>>,
    pub(crate) reader: Waiter,
    pub(crate) writer: Waiter,
}

/// Whether the kernel has what the stream has written.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Flush {
    #[default]
    Done,
    Unknown,
    /// It has not, and `on_drained` will come.
    Awaited,
}

/// The waker of the future that last had to wait.
#[derive(Default)]
pub(crate) struct Waiter(Option<Waker>);

impl Waiter {
    pub(crate) fn wait<T>(&mut self, context: &Context<'_>) -> Poll<T> {
        match &mut self.0 {
            Some(waker) => waker.clone_from(context.waker()),
            None => self.0 = Some(context.waker().clone()),
        }
        Poll::Pending
    }

    pub(crate) fn wake(&mut self) {
        if let Some(waker) = self.0.take() {
            waker.wake();
        }
    }
}

impl State {
    pub(crate) fn unread(&self) -> &[u8] {
        &self.input[self.offset..]
    }

    /// A stream with nothing unread holds a buffer of at most 1 KiB.
    pub(crate) fn consume(&mut self, count: usize) {
        self.offset += count;
        if self.offset == self.input.len() {
            self.input.clear();
            self.offset = 0;
            if self.input.capacity() > 1 << 10 {
                self.input = Vec::new();
            }
        }
    }

    fn close(&mut self, reason: Reason) {
        (self.reason, self.is_paused) = (Some(Arc::new(reason)), false);
        self.reader.wake();
        self.writer.wake();
    }

    /// Why the connection has closed, as an error whose source is an `Arc<Reason>`.
    pub(crate) fn error(&self) -> Option<io::Error> {
        let reason = self.reason.clone()?;
        let kind = match &*reason {
            Reason::Error(error) | Reason::ConnectFailed(error) => error.kind(),
            Reason::HandshakeFailed(error) => error.kind(),
            Reason::IdleTimeout | Reason::ReadTimeout | Reason::CloseTimeout => ErrorKind::TimedOut,
            Reason::MemoryLimit => ErrorKind::QuotaExceeded,
            _ => ErrorKind::ConnectionAborted,
        };
        Some(io::Error::new(kind, reason))
    }

    /// Whether the peer could read all output, once the connection has closed.
    pub(crate) fn outcome(&self) -> Option<io::Result<()>> {
        if self.reason.as_ref()?.is_clean() { Some(Ok(())) } else { self.error().map(Err) }
    }
}

/// The states of the open connections of one service.
#[derive(Clone, Default)]
pub(crate) struct Table(Rc<States>);

#[derive(Default)]
struct States(RefCell<HashMap<Conn, Rc<RefCell<State>>>>);

/// The service is gone, so no `on_close` will come.
impl Drop for States {
    fn drop(&mut self) {
        for state in self.0.get_mut().values() {
            let message = "the loop was dropped, or the connection has moved to another service";
            state
                .borrow_mut()
                .close(Reason::Error(io::Error::new(ErrorKind::NotConnected, message)));
        }
    }
}

impl Table {
    pub(crate) fn insert(&self, conn: Conn) -> Rc<RefCell<State>> {
        Rc::clone(self.0.0.borrow_mut().entry(conn).or_default())
    }

    fn update<T>(&self, conn: Conn, change: impl FnOnce(&mut State) -> T) -> Option<T> {
        Some(change(&mut self.0.0.borrow().get(&conn)?.borrow_mut()))
    }

    /// Gives `service` the callbacks that keep this table up to date.
    pub(crate) fn serve<S: 'static, B: ApiState>(&self, service: Service<S, B>) -> Service<S, B> {
        let [open, data, end, drained, close] = [(); 5].map(|()| self.clone());
        // The stream holds back its writer and its peer itself, and its owner decides when it ends.
        (service.max_output(usize::MAX).pause_when_full(false).close_on_end(false))
            .on_shutdown(|_, _, _| {})
            .on_open(move |_, _, conn| {
                open.update(conn, |state| {
                    if std::mem::take(&mut state.is_connecting) {
                        state.writer.wake();
                    }
                });
            })
            .on_data(move |el, _, conn, bytes| {
                let taken = data.update(conn, |state| {
                    let count = bytes.len().min(CHUNK.saturating_sub(state.input.len()));
                    state.input.extend_from_slice(&bytes[..count]);
                    state.reader.wake();
                    if count < bytes.len() {
                        state.is_paused = el.pause(conn).is_ok();
                        // A writer may be waiting for the reason of a failure, which now comes late.
                        state.writer.wake();
                    }
                    count
                });
                taken.unwrap_or(0)
            })
            .on_end(move |_, _, conn, rest| {
                end.update(conn, |state| {
                    state.input.extend_from_slice(rest);
                    state.input_has_ended = true;
                    state.reader.wake();
                });
            })
            .on_drained(move |_, _, conn| {
                drained.update(conn, |state| {
                    state.is_full = false;
                    if state.flush == Flush::Awaited {
                        state.flush = Flush::Unknown;
                    }
                    state.writer.wake();
                });
            })
            .on_close(move |_, _, conn, reason| {
                let state = close.0.0.borrow_mut().remove(&conn);
                state.inspect(|state| state.borrow_mut().close(reason));
            })
    }
}
