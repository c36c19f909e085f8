//! One connection: its machine, its transport, and applying the machine's effects to the loop.

use std::cell::{Cell, Ref, RefCell, RefMut};
use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask, Next, Time, TimerId};
use bytes::Bytes;

use super::registry::{BoundService, Registry};
use crate::machine::{Close, Machine, Wake};
use crate::memory::Segment;
use crate::transport::Transport;
use crate::{Conn, Flow};

/// A write of at least this many bytes of the input that `on_data` was given shares the input's
/// block instead of copying. That copy would be the whole user-space cost of an echo or a proxy.
pub(super) const MIN_LEND_LEN: usize = 16 << 10;
/// Once this many bytes are queued, writes are copied again, because a shared block can be four
/// times as large as the bytes that are used of it.
const MAX_QUEUED_FOR_LENDING: u64 = 1 << 20;
/// `write_shared` copies a buffer that is shorter than this, which costs less than a segment.
const MIN_SHARE_LEN: usize = 1 << 10;

pub(crate) struct Connection<S, B> {
    pub(super) key: Conn,
    pub(super) service: Rc<BoundService<S, B>>,
    /// Neither `machine` nor `transport` is ever borrowed across a callback.
    machine: RefCell<Machine>,
    transport: RefCell<Option<Transport>>,
    timer: Cell<Option<Timer>>,
    /// Whether the effects that were applied last are those of a steady machine.
    steady: Cell<bool>,
    /// Whether the connection is in the registry's `to_flush` queue.
    pub(super) awaits_flush: Cell<bool>,
    /// Whether the connection is in the registry's `to_notify` queue.
    pub(super) awaits_notices: Cell<bool>,
}

#[derive(Clone, Copy)]
struct Timer {
    id: TimerId,
    background: bool,
}

impl<S, B> Connection<S, B> {
    #[inline]
    pub(super) fn registry(&self) -> &Rc<Registry<S, B>> {
        &self.service.registry
    }

    #[inline]
    pub(crate) fn machine(&self) -> Ref<'_, Machine> {
        self.machine.borrow()
    }

    /// Borrows the machine to give it an event. [`apply`](Self::apply) has to follow before the
    /// loop goes on.
    #[inline]
    pub(super) fn machine_mut(&self) -> RefMut<'_, Machine> {
        self.machine.borrow_mut()
    }

    pub(crate) fn transport_ref(&self) -> Option<Ref<'_, Transport>> {
        Ref::filter_map(self.transport.borrow(), Option::as_ref).ok()
    }

    /// Returns `None` while a host name is being dialled, and after the transport has been closed.
    #[inline]
    pub(crate) fn transport(&self) -> Option<RefMut<'_, Transport>> {
        RefMut::filter_map(self.transport.borrow_mut(), Option::as_mut).ok()
    }
}

/// Chooses between a reset and a normal end if the loop is dropped while the connection is open
/// (rule 3).
impl<S, B> Drop for Connection<S, B> {
    fn drop(&mut self) {
        let Some(transport) = self.transport_ref() else { return };
        let (registry, machine) = (self.registry(), self.machine());
        // A forked child that only drops the loop must leave its parent's sockets as they are.
        if registry.ran_in_this_process() && (machine.would_truncate() || registry.was_inherited())
        {
            transport.wire.set_reset(machine.would_truncate());
        }
    }
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    pub(super) fn new(key: Conn, service: Rc<BoundService<S, B>>, machine: Machine) -> Self {
        Connection {
            key,
            service,
            machine: RefCell::new(machine),
            transport: RefCell::new(None),
            timer: Cell::new(None),
            steady: Cell::new(false),
            awaits_flush: Cell::new(false),
            awaits_notices: Cell::new(false),
        }
    }

    pub(super) fn set_transport(&self, transport: Transport) {
        self.transport.replace(Some(transport));
    }

    /// Gives the machine an event, and applies the resulting effects.
    pub(crate) fn update(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        event: impl FnOnce(&mut Machine),
    ) {
        event(&mut self.machine_mut());
        self.apply(el);
    }

    #[inline]
    pub(crate) fn write(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        data: &[u8],
    ) -> io::Result<Flow> {
        if data.len() >= MIN_LEND_LEN
            && self.machine().queue().len() < MAX_QUEUED_FOR_LENDING
            && let Some(lent) = {
                self.registry()
                    .offered_block
                    .borrow()
                    .as_ref()
                    .and_then(|block| Segment::lent(block, data))
            }
        {
            return self.write_segment(el, lent);
        }
        let flow = self.machine_mut().write(data);
        self.after_write(el, flow)
    }

    pub(crate) fn write_shared(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        data: Bytes,
    ) -> io::Result<Flow> {
        match data.len() < MIN_SHARE_LEN {
            true => self.write(el, &data),
            false => self.write_segment(el, Segment::Shared(data)),
        }
    }

    pub(crate) fn write_segment(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        segment: Segment,
    ) -> io::Result<Flow> {
        let flow = self.machine_mut().write_segment(segment);
        self.after_write(el, flow)
    }

    #[inline]
    fn after_write(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        flow: io::Result<Flow>,
    ) -> io::Result<Flow> {
        match flow {
            // A write below the high mark needs only a flush. It is by far the commonest event, so
            // it skips `apply`.
            Ok(Flow::Open) => self.registry().flush_later(self),
            _ => self.apply(el),
        }
        flow
    }

    pub(crate) fn unsent(&self, el: &mut EventLoop<S, B>) -> u64 {
        let transport = self.transport().filter(|_| self.machine().was_connected());
        let undelivered = transport.map_or(0, |mut transport| transport.undelivered(el));
        self.machine().unsent() + undelivered as u64
    }

    /// Applies the machine's effects to the loop. This is the only place that does so, and it calls
    /// no callback.
    #[inline]
    pub(super) fn apply(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        // A machine that stays steady takes a fast path: computing all the effects twice for each
        // message cost 3% of the time of a small echo.
        let steady = self.machine().is_steady();
        if self.steady.replace(steady) && steady {
            if !self.machine().queue().is_empty() {
                self.registry().flush_later(self);
            }
            if self.machine().has_timeouts() {
                self.apply_effects(el, true);
            }
        } else {
            self.apply_effects(el, false);
        }
    }

    /// Whether the machine was steady when its effects were last applied.
    #[inline]
    pub(super) fn is_steady(&self) -> bool {
        self.steady.get()
    }

    #[inline(never)]
    fn apply_effects(self: &Rc<Self>, el: &mut EventLoop<S, B>, only_the_timer: bool) {
        // A callback may have swapped `el` for another loop. The connection's own loop may run
        // again, so leave the effects to its next flush.
        if !self.registry().belongs_to(el) {
            self.steady.set(false);
            if !self.machine().has_finished() {
                self.registry().flush_later(self);
            }
            return;
        }
        if only_the_timer {
            let wake = self.machine_mut().wake(|| el.now());
            return self.set_timer(el, wake);
        }
        let effects = self.machine_mut().effects(|| el.now());
        self.set_timer(el, effects.wake);
        if let Some(close) = effects.close {
            return self.close(el, close);
        }
        if effects.flush {
            self.registry().flush_later(self);
        }
        if effects.notify {
            self.registry().notify_later(el, self);
        }
        let mut interest = Mask::NONE;
        interest.set(Mask::READABLE, effects.watch_readable);
        interest.set(Mask::WRITABLE, effects.watch_writable);
        let watched = self.transport().map(|transport| transport.watch(el, interest));
        if let Some(Err(error)) = watched {
            self.update(el, |machine| machine.cannot_watch(error));
        } else if !self.machine().has_finished() && self.machine().is_relayed() {
            self.update_partner(el);
        }
    }

    /// Makes the timer fire no later than `wake`. A timer that is due too early is left alone and
    /// set again when it fires, so traffic does not touch the timer.
    #[inline]
    fn set_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>, wake: Option<Wake>) {
        let serves = |timer: Timer, wake: Wake| {
            timer.background == wake.background
                && el.timer_deadline(timer.id).is_ok_and(|deadline| deadline <= wake.at)
        };
        match (self.timer.get(), wake) {
            (None, None) => {}
            (Some(timer), Some(wake)) if serves(timer, wake) => {}
            _ => self.replace_timer(el, wake),
        }
    }

    fn replace_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>, wake: Option<Wake>) {
        if let Some(timer) = self.timer.take() {
            _ = el.cancel_timer(timer.id);
        }
        let Some(wake) = wake else { return };
        let connection = Rc::clone(self);
        // `on_timer` sets a new timer before it calls `on_timeout`, so that a nested turn has one
        // too.
        let fire = move |el: &mut EventLoop<S, B>, state: &mut S| connection.on_timer(el, state);
        let id = match wake.background {
            true => el.call_in_background(wake.at, fire),
            false => el.add_timer_at(wake.at, move |el, state, _| {
                fire(el, state);
                Next::Stop
            }),
        };
        self.timer.set(Some(Timer { id, background: wake.background }));
    }

    /// Cancels the timer that has fired, and returns the present time.
    pub(super) fn take_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>) -> Time {
        self.replace_timer(el, None);
        el.now()
    }

    #[cold]
    fn close(self: &Rc<Self>, el: &mut EventLoop<S, B>, close: Close) {
        let has_on_close = self.service.callbacks.on_close.is_some();
        let mut undelivered = 0;
        match self.transport.take() {
            Some(mut transport) => {
                if has_on_close && close != Close::Clean && self.machine().was_connected() {
                    undelivered = transport.undelivered(el);
                }
                if self.registry().was_inherited() {
                    // The parent may have asked for a reset when it dropped its copy of the loop.
                    transport.wire.set_reset(false);
                }
                transport.close(el, close);
            }
            None => self.stop_dialing(el),
        }
        self.service.connections.update(|count| count - 1);
        self.machine_mut().closed(undelivered);
        self.update_partner(el);
        self.registry().note_closed(el);
        // A failed connect keeps its key for a turn even without `on_close`, so that `relay` can
        // still find it.
        match has_on_close || !self.machine().was_connected() {
            true => self.registry().notify_later(el, self),
            false => self.registry().table.borrow_mut().remove(self.key),
        }
    }
}
