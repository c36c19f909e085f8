//! The events that come from the user's calls, such as `write` and `close`.

use std::io;

use super::{Close, Machine, Shutdown, Stage, saturate};
use crate::memory::Segment;
use crate::{Flow, Reason, error};

impl Machine {
    #[inline]
    pub(crate) fn write(&mut self, data: &[u8]) -> io::Result<Flow> {
        if self.check_write(data.len() as u64, data.len())? {
            self.output.copy_in(data, &self.policy.limits, &self.policy.pool);
        }
        Ok(self.flow_after(data.len() as u64))
    }

    pub(crate) fn write_segment(&mut self, segment: Segment) -> io::Result<Flow> {
        let len = segment.len();
        if self.check_write(len, segment.weight())? {
            self.output.push(segment, &self.policy.limits, &self.policy.pool);
        }
        Ok(self.flow_after(len))
    }

    /// Checks that a write is allowed. Returns true if its bytes are to be queued, and false if
    /// they have been counted as dropped because the connection has failed.
    #[inline]
    fn check_write(&mut self, len: u64, weight: usize) -> io::Result<bool> {
        let max_output = self.limits().max_output;
        if !self.output.is_flowing() {
            return Err(error::closing());
        }
        if self.has_failed() {
            // Only `on_data` may still write: it is answering input that arrived before the
            // failure, and should not get an error for that.
            if !self.input.is_offering() {
                return Err(error::failed());
            }
            self.credit = self.credit.map(|credit| credit.saturating_sub(saturate(len)));
            // Fail past the limit, so that a server stops producing replies that nobody will see.
            if self.unsent().saturating_add(weight as u64) > max_output as u64 {
                return Err(error::failed());
            }
            self.output.count_as_dropped(len);
            return Ok(false);
        }
        // End the connection, because refusing only this write would leave a hole in the stream.
        if self.queue().weight().saturating_add(weight) > max_output {
            self.finish_uncleanly(Reason::OutputLimit, true);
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
        let asked = self.shutdown != Shutdown::NotRequested;
        self.begin_closing(if asked { Reason::Shutdown } else { Reason::Closed });
        self.output.end();
    }

    pub(crate) fn abort(&mut self) {
        self.finish_uncleanly(Reason::Aborted, true);
    }

    pub(crate) fn shut_down(&mut self) {
        if !self.policy.has_on_shutdown && self.is_relayed() {
            // No point in a relayed stream is known to be safe to stop at, so the relay goes on
            // until its peers close it.
            self.shutdown = Shutdown::Notified;
        } else if !self.policy.has_on_shutdown {
            self.begin_closing(Reason::Shutdown);
        } else if self.shutdown == Shutdown::NotRequested
            && (self.output.is_flowing() || !self.is_closing())
        {
            self.shutdown = Shutdown::Due;
        }
    }

    /// Ends the connection because the time for closing has run out. If all output has been
    /// delivered, the close still counts as clean.
    pub(crate) fn force_close(&mut self) {
        if self.is_delivered() && self.stage == Stage::Open || self.has_failed() {
            self.close();
            self.finish_as(if self.has_failed() { Close::Reset } else { Close::Clean });
        } else {
            // Do not force a reset once the output has ended: if the kernel has the whole stream it
            // may yet deliver it, and a reset would prevent that.
            self.finish_uncleanly(Reason::CloseTimeout, self.output.is_flowing());
        }
    }
}
