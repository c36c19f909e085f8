//! Calling the user. A callback may panic, take a nested turn or replace the loop, so the machine is
//! in order before each call, and a guard puts it in order afterwards.

use std::mem;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::connection::Connection;
use crate::machine::Notice;
use crate::memory::Buffer;

impl<S: 'static, B: ApiState> Connection<S, B> {
    /// Calls back for each of `notices` that is due, once, and applies the effects.
    pub(super) fn deliver(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        notices: &[Notice],
    ) {
        for &notice in notices {
            if self.machine().is_due(notice) {
                self.call(el, state, notice);
                if !self.hub().is_in(el) {
                    return;
                }
            }
        }
        self.apply(el);
    }

    fn call(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S, notice: Notice) {
        let callbacks = &self.service.callbacks;
        let (mut rest, mut reason) = (Buffer::default(), None);
        match notice {
            Notice::Input => return self.offer(el, state, &[]),
            Notice::Open => self.machine_mut().open(),
            Notice::Shutdown => self.machine_mut().begin_shutdown(),
            Notice::Drained => self.machine_mut().begin_drained(),
            Notice::End => rest = self.machine_mut().begin_end(),
            Notice::Close => reason = Some(self.machine_mut().report()),
        }
        self.apply(el);
        let call = Call { el, connection: self, notice };
        let (el, key) = (&mut *call.el, self.key);
        match notice {
            Notice::Open => callbacks.on_open.as_ref().map(|f| f(el, state, key)),
            Notice::Shutdown => callbacks.on_shutdown.as_ref().map(|f| f(el, state, key)),
            Notice::Drained => callbacks.on_drained.as_ref().map(|f| f(el, state, key)),
            Notice::End => callbacks.on_end.as_ref().map(|f| f(el, state, key, &rest)),
            _ => callbacks.on_close.as_ref().zip(reason).map(|(f, why)| f(el, state, key, why)),
        };
        rest.clear(&self.hub().pool);
    }

    /// Offers what was kept and then `fresh`, for as long as `on_data` consumes something.
    #[inline]
    pub(super) fn offer(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        mut fresh: &[u8],
    ) {
        let mut kept = self.machine_mut().begin_offer();
        if !kept.is_empty() {
            kept.push(mem::take(&mut fresh), &self.hub().pool);
        }
        let mut offer = Offer { el, connection: self, kept, fresh, used: 0, declined: false };
        while !offer.declined {
            let rest = &(if fresh.is_empty() { &offer.kept } else { fresh })[offer.used..];
            if rest.is_empty() || !self.machine().takes_input() {
                break;
            }
            if offer.used > 0 && !self.hub().is_in(offer.el) {
                break;
            }
            let used = (self.service.callbacks.on_data)(offer.el, state, self.key, rest);
            (offer.used, offer.declined) = (offer.used + used.min(rest.len()), used == 0);
        }
    }
}

/// A callback that is running. Dropping this, on return or on unwind, tells the machine.
struct Call<'a, S: 'static, B: ApiState> {
    el: &'a mut EventLoop<S, B>,
    connection: &'a Rc<Connection<S, B>>,
    notice: Notice,
}

impl<S: 'static, B: ApiState> Drop for Call<'_, S, B> {
    fn drop(&mut self) {
        match self.notice {
            Notice::Drained | Notice::End => self.connection.machine_mut().writer_returned(),
            Notice::Close => return self.connection.hub().remove(self.connection.key),
            _ => {}
        }
        self.connection.apply(self.el);
    }
}

/// Input that is out of the machine while `on_data` looks at it. Dropping this, on return or on
/// unwind, puts back what was not consumed. Input that is consumed as it comes is never copied.
struct Offer<'a, S: 'static, B: ApiState> {
    el: &'a mut EventLoop<S, B>,
    connection: &'a Rc<Connection<S, B>>,
    /// One of these two is empty.
    kept: Buffer,
    fresh: &'a [u8],
    used: usize,
    declined: bool,
}

impl<S: 'static, B: ApiState> Drop for Offer<'_, S, B> {
    #[inline]
    fn drop(&mut self) {
        let pool = &self.connection.hub().pool;
        if self.fresh.is_empty() {
            self.kept.consume(self.used, pool);
            self.kept.shrink(pool);
        } else {
            self.kept.push(&self.fresh[self.used..], pool);
        }
        self.connection.machine_mut().end_offer(mem::take(&mut self.kept), self.declined);
        self.connection.apply(self.el);
    }
}
