//! Calling the user's callbacks. A callback may panic, take a nested turn or replace the loop, so
//! the machine is consistent before each call, and a drop guard updates it afterwards.

use std::mem;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::connection::{Connection, MIN_LEND_LEN};
use crate::machine::Notice;
use crate::memory::Buffer;

impl<S: 'static, B: ApiState> Connection<S, B> {
    /// Runs the callback of each of `notices` that is due, once, and applies the effects.
    pub(super) fn deliver(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        notices: &[Notice],
    ) {
        for &notice in notices {
            if self.machine().is_due(notice) {
                self.call(el, state, notice);
                if !self.registry().belongs_to(el) {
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
            Notice::Input => return self.offer(el, state),
            Notice::Read => return self.on_readable(el, state),
            Notice::Open => self.machine_mut().open(),
            Notice::Shutdown => self.machine_mut().begin_shutdown(),
            Notice::Drained => self.machine_mut().begin_drained(),
            Notice::End => rest = self.machine_mut().begin_end(),
            Notice::Close => reason = Some(self.machine_mut().take_close_reason()),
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
        if !rest.is_empty() && self.machine().is_relayed() {
            self.relay_unconsumed(call.el, mem::take(&mut rest));
        }
        rest.clear(&self.registry().pool);
    }

    /// Calls `on_data` with the input, and again with the rest for as long as it consumes
    /// something.
    #[inline]
    pub(super) fn offer(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        let input = self.machine_mut().begin_offer();
        if input.len() >= MIN_LEND_LEN {
            self.registry().offered_block.replace(input.block().cloned());
        }
        let mut offer = Offer { el, connection: self, input, used: 0, declined: false };
        while !offer.declined {
            let rest = &offer.input[offer.used..];
            if rest.is_empty() || !self.machine().offers_input() {
                break;
            }
            if offer.used > 0 && !self.registry().belongs_to(offer.el) {
                break;
            }
            let used = (self.service.callbacks.on_data)(offer.el, state, self.key, rest);
            (offer.used, offer.declined) = (offer.used + used.min(rest.len()), used == 0);
        }
    }
}

/// The guard of a running callback. Dropping it, on return or on unwind, records that the callback
/// has ended.
struct Call<'a, S: 'static, B: ApiState> {
    el: &'a mut EventLoop<S, B>,
    connection: &'a Rc<Connection<S, B>>,
    notice: Notice,
}

impl<S: 'static, B: ApiState> Drop for Call<'_, S, B> {
    fn drop(&mut self) {
        match self.notice {
            Notice::Drained | Notice::End => {
                self.connection.machine_mut().reply_callback_returned()
            }
            Notice::Close => {
                return self.connection.registry().table.borrow_mut().remove(self.connection.key);
            }
            _ => {}
        }
        self.connection.apply(self.el);
    }
}

/// The guard of input that is out of the machine while `on_data` runs. Dropping it, on return or on
/// unwind, puts back what was not consumed. Input that is consumed as it comes is never copied.
struct Offer<'a, S: 'static, B: ApiState> {
    el: &'a mut EventLoop<S, B>,
    connection: &'a Rc<Connection<S, B>>,
    input: Buffer,
    used: usize,
    declined: bool,
}

impl<S: 'static, B: ApiState> Drop for Offer<'_, S, B> {
    #[inline]
    fn drop(&mut self) {
        let registry = self.connection.registry();
        if self.input.len() >= MIN_LEND_LEN {
            registry.offered_block.take();
        }
        self.input.consume(self.used, &registry.pool);
        if !self.input.is_empty() {
            self.input.shrink(&registry.pool);
        }
        self.connection.machine_mut().end_offer(mem::take(&mut self.input), self.declined);
        self.connection.apply(self.el);
    }
}
