//! One connection's state, and the interest that follows from it.

use std::cell::{RefCell, RefMut};
use std::io::{self, Read, Write};
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Io, Mask, Time, TimerId};
use socket2::Socket;

use crate::buffer::Buffer;
use crate::limits::Limits;
use crate::service::OnConn;
use crate::timeout::Quiet;
use crate::{Reason, Service};

/// The key of a connection. Once that has closed the key is stale, and never reaches another one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Conn(pub(crate) Io<Socket>);

pub(crate) struct Connection<S, B> {
    pub(crate) io: Io<Socket>,
    pub(crate) service: Rc<Service<S, B>>,
    /// Never borrowed across a callback.
    state: RefCell<State>,
}

/// A connection goes through these in order, and may skip to any later one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Opening,
    Open,
    Closed,
}

/// How far one direction has got.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Half {
    Flowing,
    /// No more bytes will be added, and those that are buffered have yet to be passed on.
    Ending,
    Ended,
}

pub(crate) struct State {
    pub(crate) phase: Phase,
    pub(crate) input: Buffer,
    pub(crate) output: Buffer,
    pub(crate) reading: Half,
    pub(crate) writing: Half,
    /// Set once it is closing, to what `on_close` will hear if that goes well.
    pub(crate) closing: Option<Reason>,
    /// A listener counts its connections by how many of these there are.
    pub(crate) seat: Option<Rc<()>>,
    pub(crate) timer: Option<TimerId>,
    /// Since a byte moved either way, or the phase changed.
    pub(crate) idle: Quiet,
    /// Since a byte came in.
    pub(crate) unheard: Quiet,
    pub(crate) paused: bool,
    /// Between the high mark and the low one.
    pub(crate) full: bool,
    /// The socket has no room.
    pub(crate) blocked: bool,
    /// The kernel had no memory for a send, and a timer will try again.
    pub(crate) starved: bool,
    /// It is on the list for the next flush.
    pub(crate) dirty: bool,
    /// `on_data` is running.
    pub(crate) offering: bool,
    /// Connecting took the socket's error, so the reset will look like a clean end.
    pub(crate) was_reset: bool,
}

impl State {
    pub(crate) fn takes_input(&self, limits: &Limits) -> bool {
        let held_back = self.paused || self.full && limits.pause_when_full;
        self.phase == Phase::Open && self.closing.is_none() && !held_back
    }

    /// One that was only lingering has sent everything, and so has closed well.
    pub(crate) fn reason_when_cut_off(&mut self) -> Reason {
        self.closing.take().filter(|_| self.writing == Half::Ended).unwrap_or(Reason::CloseTimeout)
    }
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    pub(crate) fn new(io: Io<Socket>, service: Rc<Service<S, B>>, now: Time) -> Self {
        let state = State {
            phase: Phase::Opening,
            input: Buffer::default(),
            output: Buffer::default(),
            reading: Half::Flowing,
            writing: Half::Flowing,
            closing: None,
            seat: None,
            timer: None,
            idle: Quiet::since(now),
            unheard: Quiet::since(now),
            paused: false,
            full: false,
            blocked: false,
            starved: false,
            dirty: false,
            offering: false,
            was_reset: false,
        };
        Connection { io, service, state: RefCell::new(state) }
    }

    #[inline]
    pub(crate) fn state(&self) -> RefMut<'_, State> {
        self.state.borrow_mut()
    }

    #[inline]
    pub(crate) fn limits(&self) -> &Limits {
        &self.service.limits
    }

    pub(crate) fn tell(&self, el: &mut EventLoop<S, B>, state: &mut S, callback: &OnConn<S, B>) {
        if let Some(callback) = callback {
            callback(el, state, Conn(self.io));
        }
    }

    /// Watches for what the state calls for. Every change of state ends here.
    #[inline]
    pub(crate) fn update_interest(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        let state = self.state();
        if state.phase != Phase::Open {
            return;
        }
        // A closing connection reads on, to see the end and to leave nothing unread.
        let wants_input = state.closing.is_some() || state.takes_input(self.limits());
        let read = wants_input && state.reading == Half::Flowing && !state.offering;
        // What the backend has yet to send must keep the loop from finding itself idle.
        let write = state.blocked || !read && self.check_sent(el).is_err();
        drop(state);
        let mut interest = Mask::NONE;
        interest.set(Mask::READABLE, read);
        interest.set(Mask::WRITABLE, write);
        if let Err(error) = el.set_interest(self.io, interest) {
            self.finish(el, Reason::Error(error.into()));
        }
    }

    // These three are the whole difference between completions and readiness.

    #[inline]
    pub(crate) fn receive(&self, el: &mut EventLoop<S, B>, buffer: &mut [u8]) -> io::Result<usize> {
        match el.attached(self.io) {
            Some(mut socket) => socket.read(buffer),
            None => el.get(self.io)?.read(buffer),
        }
    }

    #[inline]
    pub(crate) fn send(&self, el: &mut EventLoop<S, B>, data: &[u8]) -> io::Result<usize> {
        match el.attached(self.io) {
            Some(mut socket) => socket.write(data),
            None => el.get(self.io)?.send_with_flags(data, libc::MSG_NOSIGNAL),
        }
    }

    /// Succeeds once everything that `send` took has reached the socket.
    pub(crate) fn check_sent(&self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        el.attached(self.io).map_or(Ok(()), |mut socket| socket.flush())
    }
}

pub(crate) fn try_later(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted)
}
