//! Reading, and offering the input to `on_data`.

use std::rc::Rc;
use std::{io, mem};

use ae_core::{ApiState, Event, EventLoop};
use socket2::Socket;

use crate::buffer::Buffer;
use crate::connection::{Connection, Half, try_later};
use crate::hub::{Hub, Notice};
use crate::{Conn, Reason};

const READ_SIZE: usize = 64 << 10;
/// The loop is level-triggered, so it comes back for the rest once the others have had their go.
const READS_PER_EVENT: usize = 4;

pub(crate) fn on_readable<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    state: &mut S,
    event: Event<Socket>,
) {
    let Ok(connection) = Hub::find(el, event.io()) else { return };
    // This is a nested turn inside its own `on_data`, and the input has to wait for that to return.
    if connection.state().offering {
        return connection.update_interest(el);
    }
    let mut scratch = Hub::of(el).scratch.take();
    scratch.resize(READ_SIZE, 0);
    for _ in 0..READS_PER_EVENT {
        if !connection.read_once(el, state, &mut scratch) {
            break;
        }
    }
    Hub::of(el).scratch.set(scratch);
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    /// Returns whether there may be more to read, and a use for it.
    #[inline]
    fn read_once(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        scratch: &mut [u8],
    ) -> bool {
        let len = match self.receive(el, scratch) {
            Ok(0) if self.state().was_reset => {
                self.finish(el, Reason::Error(io::Error::from_raw_os_error(libc::ECONNRESET)));
                return false;
            }
            Ok(len) => len,
            Err(error) if try_later(&error) => return false,
            Err(error) => {
                self.finish(el, Reason::Error(error));
                return false;
            }
        };
        let mut own = self.state();
        if len == 0 {
            own.reading = own.reading.max(Half::Ending);
        }
        if own.closing.is_some() {
            drop(own);
            if len == 0 {
                self.mark_dirty(el);
                self.update_interest(el);
            }
            return false;
        }
        self.note_received(el, &mut own);
        drop(own);
        if len == 0 {
            self.restart_read_timeout(el);
        }
        self.offer(el, state, &scratch[..len]);
        len == scratch.len() && self.state().takes_input(self.limits())
    }

    /// Offers what was kept and then `fresh`, and after them the end of the input if it has come.
    pub(crate) fn offer(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        mut fresh: &[u8],
    ) {
        let mut own = self.state();
        // A nested turn: the offer further out will go on to see whatever has changed.
        if mem::replace(&mut own.offering, true) {
            return;
        }
        let mut kept = mem::take(&mut own.input);
        drop(own);
        if !kept.is_empty() {
            kept.push(mem::take(&mut fresh));
        }

        let mut offer = Offer { el, connection: self, kept, fresh, used: 0, unwinding: true };
        let wants_more = loop {
            let rest = &(if offer.kept.is_empty() { fresh } else { &offer.kept })[offer.used..];
            if !self.state().takes_input(self.limits()) {
                break false;
            }
            if rest.is_empty() {
                break true;
            }
            match (self.service.on_data)(offer.el, state, Conn(self.io), rest) {
                0 => break self.state().takes_input(self.limits()),
                used => offer.used += used.min(rest.len()),
            }
        };
        offer.unwinding = false;
        drop(offer);

        let mut own = self.state();
        if wants_more && own.input.len() > self.limits().max_input {
            drop(own);
            self.finish(el, Reason::InputLimit);
        } else if wants_more && own.reading == Half::Ending {
            own.reading = Half::Ended;
            let rest = mem::take(&mut own.input);
            drop(own);
            self.mark_dirty(el);
            match &self.service.on_end {
                Some(on_end) => on_end(el, state, Conn(self.io), &rest),
                None => self.close(el, Reason::PeerClosed),
            }
        }
    }

    pub(crate) fn set_paused(self: &Rc<Self>, el: &mut EventLoop<S, B>, paused: bool) {
        if mem::replace(&mut self.state().paused, paused) != paused {
            self.restart_read_timeout(el);
        }
        self.reconsider_input(el);
    }

    /// Something that held the input back has changed.
    pub(crate) fn reconsider_input(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        let own = self.state();
        let waiting = !own.input.is_empty() || own.reading == Half::Ending;
        let offer = waiting && own.takes_input(self.limits());
        drop(own);
        if offer {
            Hub::notify(el, self, Notice::Offer);
        }
        self.update_interest(el);
    }
}

/// Input that is out of the connection while `on_data` looks at it. Dropping this, on return or on
/// unwind, puts back what was not consumed. Input that is consumed as it comes is never copied.
struct Offer<'a, S: 'static, B: ApiState> {
    el: &'a mut EventLoop<S, B>,
    connection: &'a Rc<Connection<S, B>>,
    /// One of these two is empty.
    kept: Buffer,
    fresh: &'a [u8],
    used: usize,
    unwinding: bool,
}

impl<S: 'static, B: ApiState> Drop for Offer<'_, S, B> {
    #[inline]
    fn drop(&mut self) {
        match self.kept.is_empty() {
            true => self.kept.push(&self.fresh[self.used..]),
            false => self.kept.consume(self.used),
        }
        let mut own = self.connection.state();
        (own.input, own.offering) = (mem::take(&mut self.kept), false);
        drop(own);
        match self.unwinding {
            true => self.connection.reconsider_input(self.el),
            false => self.connection.update_interest(self.el),
        }
    }
}
