//! The ways in which a connection ends.

use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop, Io, Mask, Next};
use socket2::Socket;

use crate::Reason;
use crate::buffer::Buffer;
use crate::connection::{Connection, Half, Phase};
use crate::hub::{Hub, Notice};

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
pub(crate) fn discard<S, B: ApiState>(el: &mut EventLoop<S, B>, io: Io<Socket>) {
    const RETRY: Duration = Duration::from_millis(10);
    let gone = move |el: &mut EventLoop<S, B>| el.remove(io).is_ok() || !el.contains(io);
    if !gone(el) {
        _ = el.set_interest(io, Mask::NONE);
        el.add_timer(RETRY, move |el, _, _| if gone(el) { Next::Stop } else { Next::After(RETRY) });
    }
}
