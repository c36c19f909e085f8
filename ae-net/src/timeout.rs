//! A connection's one timer: for connecting, idling, closing or lingering, whichever applies.

use std::rc::Rc;
use std::time::Duration;
use std::{io, mem};

use ae_core::{ApiState, EventLoop, Next};

use crate::Reason;
use crate::connection::{Connection, Half, Phase, State};
use crate::hub::Hub;

impl<S: 'static, B: ApiState> Connection<S, B> {
    /// How long it may go without activity in its present state.
    fn patience(&self, own: &State) -> Option<Duration> {
        let limits = self.limits();
        match (own.phase, &own.closing, own.writing) {
            (Phase::Opening, ..) => Some(limits.connect_timeout),
            (Phase::Closed, ..) => None,
            (_, None, _) => limits.idle_timeout,
            (_, Some(_), Half::Ended) => Some(limits.linger),
            (_, Some(_), _) => Some(limits.close_timeout),
        }
    }

    /// Activity leaves the timer alone, which finds out when it fires.
    #[inline]
    pub(crate) fn note_activity(&self, el: &EventLoop<S, B>, own: &mut State) {
        if own.timer.is_some() {
            (own.last_active, own.last_try) = (el.now(), false);
        }
    }

    /// For when the state has changed, and with it the patience.
    pub(crate) fn restart_timer(&self, el: &mut EventLoop<S, B>) {
        let mut own = self.state();
        if let Some(timer) = own.timer.take() {
            _ = el.cancel_timer(timer);
        }
        if let Some(patience) = self.patience(&own) {
            (own.last_active, own.last_try) = (el.now(), false);
            let io = self.io;
            own.timer = Some(el.add_timer_at(own.last_active + patience, move |el, _, _| {
                Hub::find(el, io).map_or(Next::Stop, |connection| connection.on_timer(el))
            }));
        }
    }

    fn on_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>) -> Next {
        let mut own = self.state();
        let Some(patience) = self.patience(&own) else { return Next::Stop };
        if el.now() < own.last_active + patience {
            return Next::At(own.last_active + patience);
        }
        // A slow reader makes room long before the socket counts as writable, and output of this
        // very turn has not been tried at all. The last of an ending output may be with the backend.
        if (!own.output.is_empty() || own.writing == Half::Ending)
            && own.phase == Phase::Open
            && !mem::replace(&mut own.last_try, true)
        {
            own.blocked = false;
            drop(own);
            self.mark_dirty(el);
            return Next::After(Duration::ZERO);
        }
        let reason = match (own.phase, &own.closing) {
            (Phase::Opening, _) => Reason::ConnectFailed(io::ErrorKind::TimedOut.into()),
            (_, None) => Reason::IdleTimeout,
            (_, Some(_)) => own.reason_when_cut_off(),
        };
        drop(own);
        self.finish(el, reason);
        Next::Stop
    }
}
