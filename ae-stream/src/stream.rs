//! One connection as a stream.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use ae_core::{ApiState, EventLoop};
use ae_net::{Address, Conn, Net, Service};
use ae_task::{LocalHandle, Tasks};

use crate::calls::{Call, Calls};
use crate::state::{Flush, State, Table};

/// A connection that the futures of its loop read and write. It is not `Send`.
///
/// `&Stream` has the traits too, so one future can read while another writes. Of several futures that
/// wait in one direction, only the last is woken.
///
/// | call | what it waits for |
/// | --- | --- |
/// | read | Input. It returns 0 only at the peer's own end: a reset, a timeout or a cut TLS stream is an error, after the input that came before. Dropping a pending read loses nothing. |
/// | write | Room below the service's [marks](Service::marks). It takes up to 64 KiB, which leave after the before-sleep hooks, also without a flush. |
/// | flush | The kernel has all output, and delivers it even if the program exits. |
/// | close, or tokio's shutdown | The same, and the end of the output. Reading goes on. |
/// | [`finish`](Self::finish) | The peer's system has all output, and the connection has closed. |
/// | drop | Nothing. The loop [closes](Net::close) the connection once it has delivered the output. If that fails, a TCP peer sees a reset and never a normal end. |
///
/// A stream holds up to 64 KiB of input, which is not in the loop's
/// [memory budget](Net::set_memory_budget). Beyond that the connection pauses. The error of a
/// connection that has closed holds its [`Reason`](ae_net::Reason) in an `Arc`.
///
/// A stream takes its service's marks, timeouts, resolver and filter, and its `on_timeout` and
/// `on_accept_error`. It replaces the other callbacks, and ignores `max_output`, `pause_when_full` and
/// `close_on_end`. In a [shutdown](Net::shutdown) it goes on until it is dropped or the grace period ends.
pub struct Stream {
    conn: Conn,
    state: Rc<RefCell<State>>,
    calls: Rc<dyn Calls>,
}

impl Stream {
    pub(crate) fn of(conn: Conn, table: &Table, calls: Rc<dyn Calls>) -> Stream {
        Stream { conn, state: table.insert(conn), calls }
    }

    /// Takes over a connection that callbacks have served so far, with the input that they have not
    /// consumed. It [moves](Net::set_service) to `service`, and is resumed.
    ///
    /// # Errors
    ///
    /// As for [`Net::set_service`] and [`Tasks::local_handle`]. The connection is then as it was.
    pub fn new<S: 'static, B: ApiState>(
        el: &mut EventLoop<S, B>,
        conn: Conn,
        service: Service<S, B>,
    ) -> io::Result<Stream> {
        let (handle, table) = (el.local_handle()?, Table::default());
        el.set_service(conn, table.serve(service))?;
        el.resume(conn)?;
        let stream = Stream::of(conn, &table, Rc::new(handle));
        stream.state.borrow_mut().flush = Flush::Unknown;
        Ok(stream)
    }

    /// [Connects](Net::connect), and waits until any handshake is over. Dropping the future aborts that.
    ///
    /// # Errors
    ///
    /// If the connect, the lookup of a name or the handshake fails or times out, or if the future is
    /// not polled by the loop of `handle`.
    pub async fn connect<S: 'static, B: ApiState>(
        handle: &LocalHandle<S, B>,
        address: impl Into<Address>,
        service: Service<S, B>,
    ) -> io::Result<Stream> {
        let table = Table::default();
        let conn = handle.with(|el, _| el.connect(address, table.serve(service)))??;
        let stream = Stream::of(conn, &table, Rc::new(handle.clone()));
        stream.state.borrow_mut().is_connecting = true;
        poll_fn(|context| match &mut *stream.state.borrow_mut() {
            State { is_connecting: false, .. } => Poll::Ready(Ok(())),
            state => state.error().map_or_else(|| state.writer.wait(context), |e| Err(e).into()),
        })
        .await?;
        Ok(stream)
    }

    /// The connection's key, for calls such as [`peer_address`](Net::peer_address),
    /// [`set_timeouts`](Net::set_timeouts) and [`abort`](Net::abort) inside [`LocalHandle::with`]. Do not
    /// write to the connection, or pause, move or relay it: the stream would not know.
    pub fn conn(&self) -> Conn {
        self.conn
    }

    /// Closes the connection as a drop does, and waits to learn how that went.
    ///
    /// # Errors
    ///
    /// Unless the peer could read all output.
    pub async fn finish(self) -> io::Result<()> {
        self.calls.make(Call::Close(self.conn));
        poll_fn(|context| {
            let state = &mut *self.state.borrow_mut();
            state.outcome().map_or_else(|| state.writer.wait(context), Poll::Ready)
        })
        .await
    }

    /// Gives up to `most` bytes to `copy`, and returns how many.
    pub(crate) fn poll_input(
        &self,
        context: &Context<'_>,
        most: usize,
        copy: impl FnOnce(&[u8]),
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.state.borrow_mut();
        let count = state.unread().len().min(most);
        if count == 0 && most > 0 && !state.input_has_ended {
            return state.error().map_or_else(|| state.reader.wait(context), |e| Err(e).into());
        }
        copy(&state.unread()[..count]);
        state.consume(count);
        if state.unread().is_empty() && mem::take(&mut state.is_paused) {
            self.calls.make(Call::Resume(self.conn));
        }
        Poll::Ready(Ok(count))
    }

    pub(crate) fn poll_output(
        &self,
        context: &Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let state = &mut *self.state.borrow_mut();
        if state.output_has_ended {
            let message = "cannot write to a stream whose output has been closed";
            return Poll::Ready(Err(io::Error::new(ErrorKind::BrokenPipe, message)));
        } else if let Some(error) = state.error() {
            return Poll::Ready(Err(error));
        } else if state.is_full {
            return state.writer.wait(context);
        }
        let result = self.calls.write(self.conn, slices)?;
        let (count, flow) = ready!(explain(state, context, result))?;
        (state.is_full, state.flush) = (flow.is_full(), Flush::Unknown);
        Poll::Ready(Ok(count))
    }

    pub(crate) fn poll_flushed(&self, context: &Context<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.state.borrow_mut();
        if let Some(outcome) = state.outcome().filter(|_| state.flush != Flush::Done) {
            return Poll::Ready(outcome);
        } else if state.flush == Flush::Unknown {
            let result = self.calls.poll_flush(self.conn)?;
            let flushed = ready!(explain(state, context, result))?;
            state.flush = if flushed.is_ready() { Flush::Done } else { Flush::Awaited };
        }
        if state.flush == Flush::Done { Poll::Ready(Ok(())) } else { state.writer.wait(context) }
    }

    pub(crate) fn poll_closed(&self, context: &Context<'_>) -> Poll<io::Result<()>> {
        if !mem::replace(&mut self.state.borrow_mut().output_has_ended, true) {
            self.state.borrow_mut().flush = Flush::Unknown;
            self.calls.make(Call::CloseWrite(self.conn));
        }
        self.poll_flushed(context)
    }

    pub(crate) fn abort(self) {
        self.calls.make(Call::Abort(self.conn));
    }
}

/// Waits for the reason if `result` says only that the connection has failed. A paused connection gives
/// none until its input has been read.
fn explain<T>(
    state: &mut State,
    context: &Context<'_>,
    result: io::Result<T>,
) -> Poll<io::Result<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotConnected => match state.is_paused {
            true => {
                let message = "the connection has failed, and a read will say why";
                Poll::Ready(Err(io::Error::new(ErrorKind::BrokenPipe, message)))
            }
            false => state.writer.wait(context),
        },
        result => Poll::Ready(result),
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let call = match &*self.state.borrow() {
            State { reason: Some(_), .. } => return,
            State { is_connecting: true, .. } => Call::Abort(self.conn),
            _ => Call::Close(self.conn),
        };
        self.calls.make(call);
    }
}

impl fmt::Debug for Stream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Stream").field(&self.conn).finish()
    }
}
