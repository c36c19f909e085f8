//! A connection's one timer: for connecting, idling, reading, closing or lingering.
//!
//! Activity leaves the timer alone, which finds out when it fires.

use std::rc::Rc;
use std::time::Duration;
use std::{io, mem};

use ae_core::{ApiState, EventLoop, Next, Time};

use crate::connection::{Connection, Half, Phase, State};
use crate::hub::Hub;
use crate::{Conn, Reason};

/// A stretch of time in which something has not happened.
// Packed, because every connection has two and the padding would be 14 bytes.
#[derive(Clone, Copy)]
#[repr(Rust, packed)]
pub(crate) struct Quiet {
    since: Time,
    /// It has lasted too long, and has been given one more turn.
    last_try: bool,
}

impl Quiet {
    pub(crate) fn since(since: Time) -> Quiet {
        Quiet { since, last_try: false }
    }
}

impl State {
    /// Both stretches start anew.
    fn end_quiet(&mut self, now: Time) {
        (self.idle, self.unheard) = (Quiet::since(now), Quiet::since(now));
    }
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    /// When each of `idle` and `unheard` will have lasted too long, in the present state.
    fn deadlines(&self, own: &State) -> [Time; 2] {
        let limits = self.limits();
        let listening = !own.paused && own.reading == Half::Flowing;
        let (idle, unheard) = match (own.phase, &own.closing, own.writing) {
            (Phase::Opening, ..) => (Some(limits.connect_timeout), None),
            (Phase::Closed, ..) => (None, None),
            (_, None, _) => (limits.idle_timeout, limits.read_timeout.filter(|_| listening)),
            (_, Some(_), Half::Ended) => (Some(limits.linger), None),
            (_, Some(_), _) => (Some(limits.close_timeout), None),
        };
        [(own.idle, idle), (own.unheard, unheard)]
            .map(|(quiet, patience)| patience.map_or(Time::MAX, |patience| quiet.since + patience))
    }

    #[inline]
    pub(crate) fn note_sent(&self, el: &EventLoop<S, B>, own: &mut State) {
        if own.timer.is_some() {
            own.idle = Quiet::since(el.now());
            // Nothing is read from a full connection, so taking output is its only sign of life.
            if own.full && self.limits().pause_when_full {
                own.unheard = own.idle;
            }
        }
    }

    #[inline]
    pub(crate) fn note_received(&self, el: &EventLoop<S, B>, own: &mut State) {
        if own.timer.is_some() {
            own.end_quiet(el.now());
        }
    }

    /// For when reading is paused, is resumed or has ended.
    pub(crate) fn restart_read_timeout(&self, el: &mut EventLoop<S, B>) {
        if self.limits().read_timeout.is_some() {
            self.state().unheard = Quiet::since(el.now());
            self.set_timer(el);
        }
    }

    /// For when the connection opens or starts to close, and so has another patience.
    pub(crate) fn restart_timer(&self, el: &mut EventLoop<S, B>) {
        let mut own = self.state();
        // Most connections have no timeout while they are open, and need not read the clock.
        if self.next_deadline(&own).is_some() {
            own.end_quiet(el.now());
        }
        drop(own);
        self.set_timer(el);
    }

    fn set_timer(&self, el: &mut EventLoop<S, B>) {
        let (mut own, io) = (self.state(), self.io);
        if let Some(timer) = own.timer.take() {
            _ = el.cancel_timer(timer);
        }
        own.timer = self.next_deadline(&own).map(|deadline| {
            el.add_timer_at(deadline, move |el, state, _| {
                Hub::find(el, io).map_or(Next::Stop, |connection| connection.on_timer(el, state))
            })
        });
    }

    fn next_deadline(&self, own: &State) -> Option<Time> {
        self.deadlines(own).into_iter().min().filter(|&deadline| deadline < Time::MAX)
    }

    fn on_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) -> Next {
        let (mut own, now) = (self.state(), el.now());
        // This is a turn nested in its own `on_data`, during which nothing is read.
        if own.offering && own.closing.is_none() {
            own.end_quiet(now);
        }
        let [idle, unheard] = self.deadlines(&own);
        if now < idle.min(unheard) {
            return Next::At(idle.min(unheard));
        }
        let open = own.phase == Phase::Open;
        let quiet = if unheard <= idle { &mut own.unheard } else { &mut own.idle };
        // Input may have come while a handler held the loop. A slow reader makes room long before
        // the socket counts as writable, and output of this very turn has not been tried at all.
        if open && !mem::replace(&mut quiet.last_try, true) {
            own.blocked = false;
            drop(own);
            self.mark_dirty(el);
            return Next::After(Duration::ZERO);
        }
        *quiet = Quiet::since(now);
        let reason = match (open, &own.closing) {
            (false, _) => Reason::ConnectFailed(io::ErrorKind::TimedOut.into()),
            (_, Some(_)) => own.reason_when_cut_off(),
            (_, None) if unheard <= idle => Reason::ReadTimeout,
            (_, None) => Reason::IdleTimeout,
        };
        let [idle, unheard] = self.deadlines(&own);
        drop(own);
        match (&self.service.on_timeout, &reason) {
            (Some(on_timeout), Reason::IdleTimeout | Reason::ReadTimeout) => {
                on_timeout(el, state, Conn(self.io), reason);
            }
            _ => self.finish(el, reason),
        }
        // A close has cancelled this timer, which beats its result.
        Next::At(idle.min(unheard))
    }
}
