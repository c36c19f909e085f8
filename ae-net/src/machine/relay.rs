//! The state of a connection that is one side of a relay.
//!
//! Each side sees only a summary of its partner, which the driver copies across after every change.
//! A side is read only while its partner's queue is empty, so a relay holds one read per direction,
//! and the kernel's buffers hold the rest.

use std::io;

use super::{Machine, Policy, Stage};
use crate::Reason;
use crate::memory::Segment;

/// The state of the other side of a relay.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Partner {
    /// The partner can take bytes now.
    Ready,
    /// The partner is still opening, or has bytes queued.
    Busy,
    /// The partner's output has ended, and its input goes on.
    OutputEnded,
    /// The partner can send no more, and is passing on its last input. It becomes `ClosedUncleanly`
    /// after that.
    Failed,
    /// The partner is closing cleanly or has done so, and this side closes too.
    Closing,
    /// The partner has closed with an error or a timeout. This side delivers its queued output, and
    /// is then reset.
    ClosedUncleanly,
    /// The partner was aborted, and this side is aborted too.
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

    /// Returns this side's state as its partner sees it, and whether this side's input has ended.
    pub(crate) fn as_partner(&self) -> (Partner, bool) {
        let partner = match self.reason.as_deref() {
            Some(Reason::Aborted) => Partner::Aborted,
            Some(reason) if reason.is_clean() => Partner::Closing,
            _ if self.has_finished() => Partner::ClosedUncleanly,
            Some(_) => Partner::Failed,
            None if self.output.is_flowing() => {
                let ready = self.stage == Stage::Open && self.queue().is_empty();
                if ready { Partner::Ready } else { Partner::Busy }
            }
            None => Partner::OutputEnded,
        };
        // A running `on_end` holds the last of the input, which has to be passed on before the end.
        (partner, self.input.has_ended() && self.reply_callbacks == 0)
    }

    /// Records the partner's state, and returns whether anything changed. The first call starts the
    /// relay.
    pub(crate) fn set_partner_state(&mut self, (partner, input_ended): (Partner, bool)) -> bool {
        let ends = input_ended && self.output.is_flowing() && partner != Partner::Failed;
        if self.has_finished() || self.partner == Some(partner) && !ends {
            return false;
        }
        if self.partner.replace(partner).is_none() {
            self.input.offer_again();
        }
        if partner == Partner::ClosedUncleanly {
            self.output.clear_filter_end();
        }
        match partner {
            Partner::Aborted => self.abort(),
            Partner::ClosedUncleanly if self.stage != Stage::Open && self.queue().is_empty() => {
                self.finish_uncleanly(partner_failed(), true);
            }
            Partner::ClosedUncleanly | Partner::Closing => {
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

    /// Whether this connection has sent bytes, or its peer has taken any, since the last call.
    pub(crate) fn take_progress(&mut self) -> bool {
        std::mem::take(&mut self.progressed)
    }

    /// Restarts the idle timeout: a side that waits for its partner is not idle while the partner's
    /// output makes progress.
    pub(crate) fn partner_progressed(&mut self) {
        self.clock.restart_idle();
    }

    pub(crate) fn waits_for_partner(&self) -> bool {
        self.partner == Some(Partner::Busy)
    }

    /// Restarts the timeouts for input that has arrived but is not in the machine yet, because a
    /// relay reads it in the next flush or a filter has only part of a record.
    pub(crate) fn note_input_arrived(&mut self) {
        self.clock.restart_idle();
        self.clock.restart_read();
    }

    /// Queues input from the partner as output. The segment is a single read, so `max_output` is
    /// not checked.
    pub(crate) fn relay_in(&mut self, segment: Segment) {
        if self.has_failed() {
            self.output.count_as_dropped(segment.len());
        } else if self.output.is_flowing() && !self.has_finished() {
            let Policy { limits, pool, .. } = &*self.policy;
            match segment {
                // Copy a short message, so that it does not pin the large block that it was read
                // into.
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
