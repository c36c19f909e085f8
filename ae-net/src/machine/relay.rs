//! The state of a connection that is one side of a relay.
//!
//! Each side sees only a summary of its partner, which the driver carries across after every change.
//! A side is read only while its partner's queue is empty, so a relay holds one read per direction,
//! and the kernel's buffers hold the rest.

use super::callbacks::Offer;
use super::{Call, Close, Machine, Notice, Parting, State};
use crate::memory::Segment;
use crate::{Conn, Reason, error};

/// For a read that is shorter than this, a copy is cheaper than a splice.
const MIN_SPLICE_LEN: u64 = 16 << 10;
/// This many short reads in a row end the splicing. A single one is often only the tail of a long
/// message.
const SHORT_READS: u8 = 4;

/// The state of the other side of a relay.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Partner {
    /// The partner can take bytes now.
    Ready,
    /// The partner is still opening, or has bytes queued.
    Busy,
    /// The partner's output has ended, and its input goes on.
    OutputEnded,
    /// The partner can send no more, and is passing on its last input. It is `Cut` after that.
    Failed,
    /// The partner is closing cleanly or has done so, and this side closes too.
    Closing,
    /// The partner has closed with an error or a timeout. This side delivers its queued output, and
    /// is then reset.
    Cut,
    /// The partner was aborted, and this side is aborted too.
    Aborted,
}

/// What one side of a relay tells the other.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Summary {
    state: Partner,
    /// Whether all of the side's input has been passed on, and its end has come.
    input_has_ended: bool,
    /// Whether the side's kernel may have output that its peer is still taking.
    is_delivering: bool,
    /// How often the side has seen bytes move. Only a change matters, so it wraps around.
    activity: u8,
}

pub(super) struct Relay {
    partner: Conn,
    /// Whether the partner is part of the relay yet.
    is_paired: bool,
    /// What the partner has last told this side, and what this side has last told it.
    heard: Summary,
    told: Option<Summary>,
    activity: u8,
    /// How many bytes have been read from this side and passed on.
    relayed: u64,
    /// Reads are spliced while this is above zero.
    splices_left: u8,
}

impl Relay {
    pub(super) fn is_cut(&self) -> bool {
        self.heard.state == Partner::Cut
    }

    /// Whether bytes can be moving on the partner's side that only a probe of it would show.
    pub(super) fn partner_is_sending(&self) -> bool {
        self.heard.state == Partner::Busy || self.heard.is_delivering
    }
}

impl Machine {
    #[inline]
    pub(super) fn partner(&self) -> Option<Partner> {
        self.relay.as_ref().map(|relay| relay.heard.state)
    }

    #[inline]
    pub(crate) fn partner_key(&self) -> Option<Conn> {
        self.relay.as_ref().map(|relay| relay.partner)
    }

    pub(crate) fn relayed(&self) -> u64 {
        self.relay.as_ref().map_or(0, |relay| relay.relayed)
    }

    pub(crate) fn prefers_splice(&self) -> bool {
        self.relay.as_ref().is_some_and(|relay| relay.splices_left > 0) && self.takes_input()
    }

    pub(crate) fn can_be_relayed(&self) -> bool {
        self.relay.is_none() && self.summary().state != Partner::Closing && self.output.is_flowing()
    }

    /// Begins a relay. The side that `is_first` tells the other nothing until it has heard from it, and
    /// each takes the other for busy until then.
    pub(crate) fn handle_relay(&mut self, partner: Conn, is_first: bool) {
        let heard = Summary {
            state: Partner::Busy,
            input_has_ended: false,
            is_delivering: false,
            activity: 0,
        };
        let (told, activity, relayed, splices_left) = Default::default();
        self.relay = Some(Box::new(Relay {
            partner,
            is_paired: !is_first,
            heard,
            told,
            activity,
            relayed,
            splices_left,
        }));
        self.input.relay_the_rest();
    }

    fn summary(&self) -> Summary {
        let state = match &self.state {
            State::Closed { reason: Some(reason), .. } if matches!(**reason, Reason::Aborted) => {
                Partner::Aborted
            }
            State::Closed { reason: Some(reason), .. } if reason.is_clean() => Partner::Closing,
            State::Closed { .. } => Partner::Cut,
            State::Failed { .. } => Partner::Failed,
            _ if self.is_closing() => Partner::Closing,
            _ if !self.output.is_flowing() => Partner::OutputEnded,
            _ if self.has_opened && self.queue().is_empty() => Partner::Ready,
            _ => Partner::Busy,
        };
        let (input_has_ended, is_delivering) =
            (self.input.has_ended(), !self.output.send_queue_is_empty());
        let activity = self.relay.as_ref().map_or(0, |relay| relay.activity);
        Summary { state, input_has_ended, is_delivering, activity }
    }

    /// Returns the partner and this side's summary, if the partner has yet to be told that.
    pub(crate) fn poll_partner(&mut self) -> Option<(Conn, Summary)> {
        let told = self.relay.as_ref().filter(|relay| relay.is_paired)?.told;
        let is_final = told.is_some() && matches!(self.state, State::Closed { reason: None, .. });
        let summary = Some(self.summary()).filter(|&summary| told != Some(summary) && !is_final)?;
        let relay = self.relay.as_mut()?;
        Some((relay.partner, *relay.told.insert(summary)))
    }

    pub(crate) fn handle_partner(&mut self, summary: Summary) {
        let Some(relay) = &mut self.relay else { return };
        relay.is_paired = true;
        let before = std::mem::replace(&mut relay.heard, summary);
        // A relay is not idle while bytes move in either direction (rule 4).
        let has_moved = summary.activity != before.activity && !self.is_closing();
        let has_failed = summary.state == Partner::Failed && before.state != Partner::Failed;
        if (has_moved || has_failed) && self.has_opened {
            self.clock.restart_idle();
        }
        match summary.state {
            Partner::Aborted => self.handle_call(Call::Abort),
            Partner::Cut if !self.has_been_open() && self.queue().is_empty() => {
                self.finish_as(Reason::Error(error::partner_failed()), Close::Reset);
            }
            Partner::Cut | Partner::Closing => {
                let both_have_ended = self.input.has_ended() && summary.input_has_ended;
                self.begin_closing(if both_have_ended {
                    Parting::PeerClosed
                } else {
                    Parting::Closed
                });
                self.output.end();
            }
            Partner::Failed => {}
            _ if summary.input_has_ended => self.output.end(),
            _ => {}
        }
    }

    #[inline]
    pub(super) fn note_activity(&mut self) {
        self.clock.restart_idle();
        if let Some(relay) = &mut self.relay {
            relay.activity = relay.activity.wrapping_add(1);
        }
    }

    pub(super) fn has_input_to_relay(&self) -> bool {
        let notices = [Notice::Input, Notice::Read, Notice::End];
        self.relay.is_some() && notices.into_iter().any(|notice| self.is_pending(notice))
    }

    /// Whether the relay has to read this side now.
    pub(crate) fn has_input_to_read(&self) -> bool {
        self.is_pending(Notice::Read) && !self.is_pending(Notice::Input)
    }

    /// Returns what is to be passed to the partner: the bytes that were `spliced`, or else the kept
    /// input. That is an offer, which [`end_offer`](Self::end_offer) has to end once the partner has
    /// the bytes. Until then the partner does not learn that this side has ended.
    pub(crate) fn poll_relay(&mut self, spliced: Option<Segment>) -> Option<Segment> {
        if spliced.is_none() && !self.is_pending(Notice::Input) {
            if self.is_pending(Notice::End) {
                let rest = self.input.begin_end();
                self.input.finish_end(rest, true);
            }
            return None;
        }
        let Offer { input, .. } = self.begin_offer();
        let (segment, relay) = (spliced.unwrap_or(Segment::Copied(input)), self.relay.as_mut()?);
        relay.relayed += segment.len();
        let is_short = segment.len() < MIN_SPLICE_LEN;
        relay.splices_left =
            if is_short { relay.splices_left.saturating_sub(1) } else { SHORT_READS };
        Some(segment)
    }

    /// Queues input from the partner as output. The segment is a single read, so `max_output` is not
    /// checked.
    pub(crate) fn handle_relayed(&mut self, segment: Segment) {
        match segment {
            _ if self.has_failed() => self.output.count_as_dropped(segment.len()),
            _ if !self.output.is_flowing() || self.is_closed() => {}
            // Copy a short message, so that it does not pin the large block that it was read into.
            Segment::Copied(mut buffer) if buffer.len() < buffer.capacity() / 4 => {
                self.output.add(|queue, pool| queue.copy_in(&buffer, pool), &self.policy);
                buffer.clear(&self.policy.pool);
            }
            segment => self.output.add(|queue, pool| queue.push(segment, pool), &self.policy),
        }
    }
}
