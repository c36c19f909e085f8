//! The events that are calls of the user's.

use std::io;

use super::{Close, Machine, Shutdown, Stage, saturate};
use crate::memory::Segment;
use crate::{Flow, Reason, error};

impl Machine {
    #[inline]
    pub(crate) fn write(&mut self, data: &[u8]) -> io::Result<Flow> {
        if self.admit(data.len() as u64, data.len())? {
            self.output.copy_in(data, &self.policy.limits, &self.policy.pool);
        }
        Ok(self.flow_after(data.len() as u64))
    }

    pub(crate) fn write_segment(&mut self, segment: Segment) -> io::Result<Flow> {
        let len = segment.len();
        if self.admit(len, segment.weight())? {
            self.output.push(segment, &self.policy.limits, &self.policy.pool);
        }
        Ok(self.flow_after(len))
    }

    /// Returns whether output that is accepted is to be queued, or has been dropped.
    #[inline]
    fn admit(&mut self, len: u64, weight: usize) -> io::Result<bool> {
        let max_output = self.limits().max_output;
        if !self.output.is_flowing() {
            return Err(error::closing());
        }
        if self.has_failed() {
            // An answer to input that was offered only now has done nothing wrong.
            if !self.input.is_offering() {
                return Err(error::failed());
            }
            self.credit = self.credit.map(|credit| credit.saturating_sub(saturate(len)));
            // The error lets a server stop work that nobody will see.
            if self.unsent().saturating_add(weight as u64) > max_output as u64 {
                return Err(error::failed());
            }
            self.output.count_as_dropped(len);
            return Ok(false);
        }
        // Refusing only this write would leave a hole in the stream.
        if self.queue().weight().saturating_add(weight) > max_output {
            self.give_up(Reason::OutputLimit, true);
            return Err(error::over_the_limit());
        }
        Ok(true)
    }

    #[inline]
    fn flow_after(&mut self, len: u64) -> Flow {
        if !self.output.is_full() {
            return Flow::Open;
        }
        if let Some(credit) = self.credit.as_mut().filter(|_| self.input.is_offering()) {
            *credit = credit.saturating_sub(saturate(len));
        }
        Flow::Full
    }

    pub(crate) fn set_paused(&mut self, paused: bool) {
        if self.input.set_paused(paused) {
            self.clock.restart_read();
        }
    }

    pub(crate) fn close_write(&mut self) {
        self.output.end();
    }

    pub(crate) fn close(&mut self) {
        let asked = self.shutdown != Shutdown::No;
        self.begin_closing(if asked { Reason::Shutdown } else { Reason::Closed });
        self.output.end();
    }

    pub(crate) fn abort(&mut self) {
        self.give_up(Reason::Aborted, true);
    }

    pub(crate) fn shut_down(&mut self) {
        if !self.policy.has_on_shutdown && self.is_relayed() {
            // Nobody knows where a relayed stream may be cut, so it goes on until its ends close it.
            self.shutdown = Shutdown::Told;
        } else if !self.policy.has_on_shutdown {
            self.begin_closing(Reason::Shutdown);
        } else if self.shutdown == Shutdown::No && (self.output.is_flowing() || !self.is_closing())
        {
            self.shutdown = Shutdown::Untold;
        }
    }

    /// The time for closing is over. One that has delivered everything has still closed well.
    pub(crate) fn cut_off(&mut self) {
        if self.is_delivered() && self.stage == Stage::Open || self.has_failed() {
            self.close();
            self.finish_as(if self.has_failed() { Close::Reset } else { Close::Clean });
        } else {
            // If the kernel has the whole stream it may yet deliver it, and a reset would prevent that.
            self.give_up(Reason::CloseTimeout, self.output.is_flowing());
        }
    }
}
