//! What the loop calls a connection for: readiness, its timer, and the flush of each turn.

use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::connection::Connection;
use crate::machine::{Notice, Step};
use crate::transport::Progress;

const READ_SIZE: usize = 64 << 10;
/// The loop is level-triggered, so it comes back for the rest once the others have had their go.
const READS_PER_EVENT: usize = 4;
/// The most that one connection sends in a turn.
const SEND_PER_TURN: usize = 1 << 20;

impl<S: 'static, B: ApiState> Connection<S, B> {
    pub(super) fn on_readable(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        // It is taken out while in use, so a nested turn makes another.
        let mut scratch = self.hub().scratch.take();
        scratch.resize(READ_SIZE, 0);
        for _ in 0..READS_PER_EVENT {
            if !self.read_once(el, state, &mut scratch) {
                break;
            }
        }
        self.hub().scratch.set(scratch);
    }

    /// Returns whether there may be more to read.
    #[inline]
    fn read_once(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        scratch: &mut [u8],
    ) -> bool {
        let wanted = self.machine().wants_input();
        let result =
            self.transport().filter(|_| wanted).map(|transport| transport.receive(el, scratch));
        let len = result.map_or(0, |result| self.machine_mut().received(result));
        if len > 0 {
            self.offer(el, state, &scratch[..len]);
        } else {
            self.deliver(el, state, &[Notice::Input, Notice::End]);
        }
        len == scratch.len() && self.hub().is_in(el)
    }

    /// The socket has room. Its output may hold replies of this very turn, so it waits for the flush.
    pub(super) fn on_writable(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        let connecting = self.machine().is_connecting();
        match self.transport().filter(|_| connecting).map(|transport| transport.connect_outcome(el))
        {
            Some(progress) => self.note_connect(progress),
            None => self.machine_mut().writable(),
        }
        self.apply(el);
    }

    pub(super) fn note_connect(&self, progress: Progress) {
        let mut machine = self.machine_mut();
        match progress {
            Progress::Pending => machine.connecting(),
            Progress::Backlogged => machine.backlogged(),
            Progress::Connected(error) => machine.connected(error),
            Progress::Failed(error) => machine.connect_failed(error),
        }
    }

    pub(super) fn on_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        let now = self.take_timer(el);
        let step = self.machine().step_on_wake(now);
        if let Some(step) = step {
            self.take_step(el, step, &mut 0);
        }
        let timeout = self.machine_mut().time_passed(now);
        self.apply(el);
        if let (Some(reason), Some(on_timeout)) = (timeout, &self.service.callbacks.on_timeout) {
            on_timeout(el, state, self.key, reason);
        }
    }

    /// Sends what the turn has queued, and takes the steps of a close.
    #[inline]
    pub(super) fn flush(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        let mut budget = SEND_PER_TURN;
        while let Some(step) = { self.machine().next_step() }
            && (step != Step::Send || budget > 0)
        {
            self.take_step(el, step, &mut budget);
        }
        self.apply(el);
    }

    /// Makes one call on the transport, and gives the machine its result.
    #[inline]
    pub(super) fn take_step(&self, el: &mut EventLoop<S, B>, step: Step, budget: &mut usize) {
        let Some(mut transport) = self.transport() else { return };
        match step {
            Step::Send => {
                let (tried, result) = transport.send(el, self.machine().queue(), *budget);
                *budget -= tried;
                self.machine_mut().sent(tried, result);
            }
            Step::Flush => self.machine_mut().flushed(transport.flush(el)),
            Step::Probe => self.machine_mut().probed(transport.probe(el)),
            Step::End => {
                transport.send_end(el);
                self.machine_mut().end_sent();
            }
            Step::Connect => self.note_connect(transport.connect_again(el)),
        }
    }
}
