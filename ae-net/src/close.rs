//! The ways in which a connection ends.

use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use ae_core::{ApiState, EventLoop, Next};

use crate::buffer::Buffer;
use crate::connection::{Connection, Half, Phase};
use crate::hub::{Hub, Notice};
use crate::listener;

/// Why a connection closed.
#[derive(Debug)]
#[non_exhaustive]
pub enum Reason {
    /// [`close`](crate::Net::close) was called, and all output was sent.
    Closed,
    /// The peer finished sending, and all output was sent.
    PeerClosed,
    /// [`shutdown`](crate::Net::shutdown) was called, and all output was sent.
    Shutdown,
    /// [`abort`](crate::Net::abort) was called.
    Aborted,
    /// It was closing, and the peer did not take its output in time.
    CloseTimeout,
    /// See [`Service::idle_timeout`](crate::Service::idle_timeout).
    IdleTimeout,
    /// See [`Service::max_input`](crate::Service::max_input).
    InputLimit,
    /// See [`Service::max_output`](crate::Service::max_output).
    OutputLimit,
    /// It never opened. A timeout has the kind [`io::ErrorKind::TimedOut`].
    ConnectFailed(io::Error),
    /// A read or a write failed, most often because the peer reset the connection.
    Error(io::Error),
}

impl Reason {
    /// Whether all output was handed to the kernel before the close.
    pub fn is_clean(&self) -> bool {
        matches!(self, Reason::Closed | Reason::PeerClosed | Reason::Shutdown)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Reason::Closed => "closed",
            Reason::PeerClosed => "closed by the peer",
            Reason::Shutdown => "closed by a shutdown",
            Reason::Aborted => "aborted",
            Reason::CloseTimeout => "the peer did not take the remaining output in time",
            Reason::IdleTimeout => "idle for longer than `idle_timeout`",
            Reason::InputLimit => "closed for more unconsumed input than `max_input`",
            Reason::OutputLimit => "closed for more unsent output than `max_output`",
            Reason::ConnectFailed(error) => return write!(f, "cannot connect: {error}"),
            Reason::Error(error) => return error.fmt(f),
        })
    }
}

/// So that a client can return the reason from `main`. The message includes any I/O error's.
impl std::error::Error for Reason {}

impl<S: 'static, B: ApiState> Connection<S, B> {
    pub(crate) fn close_write(self: &Rc<Self>, el: &EventLoop<S, B>) {
        let mut own = self.state();
        own.writing = own.writing.max(Half::Ending);
        drop(own);
        self.mark_dirty(el);
    }

    /// Starts to close. The flush finishes it, or the timer does.
    pub(crate) fn close(self: &Rc<Self>, el: &mut EventLoop<S, B>, reason: Reason) {
        let mut own = self.state();
        if own.closing.is_some() || own.phase == Phase::Closed {
            return;
        }
        (own.closing, own.input) = (Some(reason), Buffer::default());
        let open = own.phase == Phase::Open;
        drop(own);
        self.close_write(el);
        if open {
            self.restart_timer(el);
        }
        self.update_interest(el);
    }

    /// Closes the socket now.
    pub(crate) fn finish(self: &Rc<Self>, el: &mut EventLoop<S, B>, reason: Reason) {
        let mut own = self.state();
        if own.phase == Phase::Closed {
            return;
        }
        (own.phase, own.seat) = (Phase::Closed, None);
        (own.input, own.output) = Default::default();
        if let Some(timer) = own.timer.take() {
            _ = el.cancel_timer(timer);
        }
        drop(own);
        discard(el, self.io);

        let hub = Hub::of(el);
        hub.connections.borrow_mut()[self.io.fd() as usize] = None;
        hub.count.set(hub.count.get() - 1);
        let shutdowns = if hub.count.get() == 0 { hub.shutdowns.take() } else { Vec::new() };
        for timer in shutdowns {
            _ = el.reset_timer(timer, Duration::ZERO);
        }
        if self.service.on_close.is_some() {
            Hub::notify(el, self, Notice::Closed(reason));
        }
    }
}

/// Removes and closes a socket. If the backend refuses for now, that is tried again until it works.
pub(crate) fn discard<S, B: ApiState>(el: &mut EventLoop<S, B>, io: ae_core::Io<socket2::Socket>) {
    const RETRY: Duration = Duration::from_millis(10);
    let gone = move |el: &mut EventLoop<S, B>| el.remove(io).is_ok() || !el.contains(io);
    if !gone(el) {
        _ = el.set_interest(io, ae_core::Mask::NONE);
        el.add_timer(RETRY, move |el, _, _| if gone(el) { Next::Stop } else { Next::After(RETRY) });
    }
}

pub(crate) fn shutdown<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    grace: Duration,
    done: impl FnOnce(&mut EventLoop<S, B>, &mut S) + 'static,
) {
    Hub::install(el);
    let listeners: Vec<_> = Hub::of(el).listeners.borrow().keys().copied().collect();
    for listener in listeners {
        _ = listener::close(el, listener);
    }
    let connections = Hub::of(el).all();
    let grace = if connections.is_empty() { Duration::ZERO } else { grace };
    let timer = el.call_after(grace, |el, _| {
        for connection in Hub::of(el).all() {
            let reason = connection.state().reason_when_cut_off();
            connection.finish(el, reason);
        }
        let mut done = Some(done);
        el.add_timer_at(el.cached_now(), move |el, state, _| {
            // A turn that is nested in one `on_close` can get here before the others were called.
            Hub::deliver(el, state);
            if let Some(done) = done.take() {
                done(el, state);
            }
            Next::Stop
        });
    });
    Hub::of(el).shutdowns.borrow_mut().push(timer);
    for connection in connections {
        connection.close(el, Reason::Shutdown);
    }
}
