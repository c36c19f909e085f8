//! What it means for a connection to be one side of a relay.
//!
//! Each side sees only a summary of the other, which the driver carries across after every change.
//! A side is read only while the other's queue is empty, so a relay holds one read per direction, and
//! the kernel's buffers do the rest.

use std::io;

use super::{Machine, Policy, Stage};
use crate::Reason;
use crate::memory::Segment;

/// What one side of a relay knows of the other.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Partner {
    /// It would take bytes now.
    Ready,
    /// It is connecting, or has bytes queued.
    Busy,
    /// Its output has ended, and its input goes on.
    Deaf,
    /// It can send no more, and is passing on its last input. This side will be cut after that.
    Failed,
    Closing,
    /// It has ended badly. This side delivers what it has, and is then reset.
    Cut,
    Aborted,
}

impl Machine {
    #[inline]
    pub(crate) fn is_relayed(&self) -> bool {
        self.partner.is_some()
    }

    pub(crate) fn can_be_relayed(&self) -> bool {
        !self.is_relayed() && !self.is_closing() && self.output.is_flowing()
    }

    /// What the other side has to know, and whether this side's input has ended.
    pub(crate) fn as_partner(&self) -> (Partner, bool) {
        let partner = match self.reason.as_deref() {
            Some(Reason::Aborted) => Partner::Aborted,
            Some(reason) if reason.is_clean() => Partner::Closing,
            _ if self.has_finished() => Partner::Cut,
            Some(_) => Partner::Failed,
            None if self.output.is_flowing() => {
                let ready = self.stage == Stage::Open && self.queue().is_empty();
                if ready { Partner::Ready } else { Partner::Busy }
            }
            None => Partner::Deaf,
        };
        // While `on_end` runs it has the last of the input, which has yet to be passed on.
        (partner, self.input.has_ended() && self.writers == 0)
    }

    /// Returns whether that was news. The first call starts the relay.
    pub(crate) fn partner_is(&mut self, (partner, input_ended): (Partner, bool)) -> bool {
        let ends = input_ended && self.output.is_flowing() && partner != Partner::Failed;
        if self.has_finished() || self.partner == Some(partner) && !ends {
            return false;
        }
        if self.partner.replace(partner).is_none() {
            self.input.offer_again();
        }
        if partner == Partner::Cut {
            self.output.leave_filter_end();
        }
        match partner {
            Partner::Aborted => self.abort(),
            Partner::Cut if self.stage != Stage::Open && self.queue().is_empty() => {
                self.give_up(partner_failed(), true);
            }
            Partner::Cut | Partner::Closing => {
                let ended = self.input.has_ended() && input_ended;
                self.begin_closing(if ended { Reason::PeerClosed } else { Reason::Closed });
                self.output.end();
            }
            Partner::Failed => self.clock.restart_idle(),
            _ if ends => self.output.end(),
            _ => {}
        }
        true
    }

    /// Whether it has sent, or its peer has taken, anything since this was last asked.
    pub(crate) fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.progressed)
    }

    /// A side that waits for the other is not idle while that one gets on.
    pub(crate) fn partner_progressed(&mut self) {
        self.clock.restart_idle();
    }

    pub(crate) fn waits_for_partner(&self) -> bool {
        self.partner == Some(Partner::Busy)
    }

    /// The transport has input, which the next flush will pass on.
    pub(crate) fn input_is_waiting(&mut self) {
        self.clock.restart_idle();
        self.clock.restart_read();
    }

    /// Takes the other side's input. It is one read, and so need not be held to `max_output`.
    pub(crate) fn relay_in(&mut self, segment: Segment) {
        if self.has_failed() {
            self.output.count_as_dropped(segment.len());
        } else if self.output.is_flowing() && !self.has_finished() {
            let Policy { limits, pool, .. } = &*self.policy;
            match segment {
                // A short message must not hold the large block that it was read into.
                Segment::Copied(mut buffer) if buffer.len() < buffer.capacity() / 4 => {
                    self.output.copy_in(&buffer, limits, pool);
                    buffer.clear(pool);
                }
                segment => self.output.push(segment, limits, pool),
            }
        }
    }
}

pub(super) fn partner_failed() -> Reason {
    let message = "the other side of the relay failed";
    Reason::Error(io::Error::new(io::ErrorKind::ConnectionAborted, message))
}
