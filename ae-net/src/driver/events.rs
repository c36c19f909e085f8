//! The handlers through which the loop drives a connection: readiness, the timer, and the flush of
//! each turn.

use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::connection::Connection;
use crate::machine::{Notice, Sent, Step};
use crate::transport::{Progress, SigpipeGuard};

/// The most that one connection reads in a turn. The loop is level-triggered, so it reports the
/// socket again after the other connections have been served.
const READ_PER_TURN: usize = 256 << 10;
/// The limit that replaces `READ_PER_TURN` while the bytes only add to one long message, which
/// costs `on_data` nothing yet.
const MESSAGE_PER_TURN: usize = 1 << 20;
/// The most that one connection sends in a turn. One chunk of a file or one pipe may go past it.
const SEND_PER_TURN: usize = 1 << 20;

impl<S: 'static, B: ApiState> Connection<S, B> {
    pub(super) fn on_readable(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        if self.machine().is_handshaking() {
            self.handshake(el);
            return self.deliver(el, state, &[Notice::Open, Notice::Read]);
        }
        if self.machine().is_relayed() && !self.machine().is_closing() {
            return self.relay_later(el);
        }
        // Halve the limits with a filter, because this function can then run twice in a turn: once
        // for the socket, and once for the input that the filter holds.
        let calls = if self.machine().has_filter() { 2 } else { 1 };
        let (mut total, mut most) = (0, READ_PER_TURN / calls);
        while self.machine().is_steady() || self.machine().wants_input() {
            let (len, filled) = self.read(el, most - total);
            if len == 0 {
                break;
            }
            self.offer(el, state);
            if !filled {
                return;
            }
            total += len;
            let is_one_message = self.machine().kept_len() >= total;
            most = if is_one_message { MESSAGE_PER_TURN } else { READ_PER_TURN } / calls;
            if total >= most || !self.registry().belongs_to(el) {
                return;
            }
        }
        self.deliver(el, state, &[Notice::Input, Notice::End]);
    }

    /// Reads up to `most` bytes into the machine's input. Returns how many bytes were added, and
    /// whether they filled the space, in which case the socket may have more.
    #[inline]
    pub(super) fn read(&self, el: &mut EventLoop<S, B>, most: usize) -> (usize, bool) {
        let (Some(mut transport), mut machine) = (self.transport(), self.machine_mut()) else {
            return (0, false);
        };
        let discarding = machine.is_closing();
        let space = machine.read_space();
        let tried = space.len().min(most);
        let result = transport.receive(el, &mut space[..tried], discarding);
        let len = machine.received(result);
        transport.filter_state().inspect(|&filter| machine.set_filter_state(filter));
        (len, len == tried)
    }

    /// Completes a connect, or records that the socket has room. Nothing is sent here: the queue
    /// may hold replies from this turn, which have to wait for the before-sleep hooks.
    pub(super) fn on_writable(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        let transport = self.transport_ref().filter(|_| self.machine().is_connecting());
        match transport.map(|transport| transport.wire.connect_outcome()) {
            Some(progress) => self.note_connect(el, progress),
            None => self.machine_mut().writable(),
        }
        self.apply(el);
    }

    pub(super) fn note_connect(&self, el: &mut EventLoop<S, B>, progress: Progress) {
        match progress {
            Progress::Pending => self.machine_mut().connecting(),
            Progress::Backlogged => self.machine_mut().backlogged(),
            Progress::Connected(error) => {
                self.machine_mut().connected();
                self.handshake(el);
                error.into_iter().for_each(|error| self.machine_mut().failed_after_connect(error));
            }
            Progress::Failed(error) => self.machine_mut().connect_failed(error),
        }
    }

    /// Lets the filter go on with its handshake, if one is under way.
    #[inline]
    pub(super) fn handshake(&self, el: &mut EventLoop<S, B>) {
        let Some(mut transport) = self.transport().filter(|_| self.machine().is_handshaking())
        else {
            return;
        };
        let (result, mut machine) = (transport.handshake(el), self.machine_mut());
        transport.filter_state().inspect(|&filter| machine.set_filter_state(filter));
        machine.handshake_stepped(result);
    }

    pub(super) fn on_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        let now = self.take_timer(el);
        let step = self.machine().step_on_wake(now);
        if let Some(step) = step {
            self.take_step(el, step);
            self.probe_partner(el);
        }
        let timeout = self.machine_mut().time_passed(now);
        self.apply(el);
        if let (Some(reason), Some(on_timeout)) = (timeout, &self.service.callbacks.on_timeout) {
            on_timeout(el, state, self.key, reason);
        }
    }

    #[inline]
    pub(super) fn flush(self: &Rc<Self>, el: &mut EventLoop<S, B>, guard: &mut SigpipeGuard) {
        // Fast path: a steady connection has no step but sending, and one send nearly always takes
        // everything.
        let is_small =
            (1..SEND_PER_TURN).contains(&self.machine().queue().as_slice().map_or(0, <[u8]>::len));
        if self.is_steady() && is_small {
            self.send_once(el, SEND_PER_TURN, guard);
        } else {
            self.send(el, guard);
            self.relay_input(el, guard);
        }
        self.apply(el);
    }

    /// Makes one send, and returns how many bytes to take off the turn's budget.
    #[inline]
    fn send_once(&self, el: &mut EventLoop<S, B>, most: usize, guard: &mut SigpipeGuard) -> usize {
        let Some(mut transport) = self.transport() else { return most };
        let sent = transport.send(el, (self.machine().queue(), &self.registry().pool), most, guard);
        let count = if let Sent::Took { count, .. } = sent { count } else { 0 };
        let mut machine = self.machine_mut();
        machine.sent(sent);
        transport.filter_state().inspect(|&filter| machine.set_filter_state(filter));
        count
    }

    /// Sends what the turn has queued, and takes the steps of a close.
    #[inline(never)]
    pub(super) fn send(&self, el: &mut EventLoop<S, B>, guard: &mut SigpipeGuard) {
        let mut budget = SEND_PER_TURN;
        while let Some(step) = { self.machine().next_step() } {
            match step {
                Step::Send if budget == 0 => break,
                Step::Send => budget = budget.saturating_sub(self.send_once(el, budget, guard)),
                _ => self.take_step(el, step),
            }
        }
    }

    /// Makes a call other than a send on the transport, and gives the machine its result.
    #[inline(never)]
    pub(super) fn take_step(&self, el: &mut EventLoop<S, B>, step: Step) {
        let Some(mut transport) = self.transport() else { return };
        match step {
            Step::Send => unreachable!("only the flush sends"),
            Step::Flush => self.machine_mut().flushed(transport.flush(el)),
            Step::Probe => self.machine_mut().probed(transport.probe(el)),
            Step::EndFilter => {
                transport.end_filter();
                self.machine_mut().filter_ended();
            }
            Step::End => {
                if self.registry().was_inherited() {
                    // The parent may have asked for a reset when it dropped its copy of the loop.
                    // macOS and illumos may not let that be taken back after the shutdown.
                    transport.wire.set_reset(false);
                }
                transport.send_end();
                self.machine_mut().end_sent();
            }
            Step::Connect => {
                let progress =
                    transport.target.as_ref().map(|target| transport.wire.connect(target));
                drop(transport);
                return progress.map_or((), |progress| self.note_connect(el, progress));
            }
        }
        transport.filter_state().inspect(|&filter| self.machine_mut().set_filter_state(filter));
    }
}
