//! The output of a connection, on its way from the queue through the transport and the kernel.

use std::mem;

use super::Policy;
use crate::memory::{Buffer, Pool, Queue};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Stream {
    #[default]
    Flowing,
    /// No more will be written, and the end follows the queued bytes.
    Ending,
    /// The kernel has every byte, and the end.
    Ended,
}

/// Whether the transport can take more bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum SendState {
    #[default]
    Ready,
    /// The transport has no room, and is reported writable once it has.
    Blocked,
    /// The kernel had no memory for a send, or a file was not ready. The socket stays writable, so
    /// waiting for writability would spin, and a timer retries the send.
    Deferred,
}

/// The value of `Output::send_queue` when the size is out of date and needs a new probe.
const UNKNOWN: u32 = u32::MAX;

/// Where the queue stands with respect to the low and high marks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum FillLevel {
    #[default]
    Low,
    /// The queue has reached the high mark, and has not come down to the low mark since.
    Full,
    /// The queue has come down to the low mark, and `on_drained` has not been called.
    Drained,
    /// The queue has reached the high mark again before `on_drained` was called.
    Refilled,
}

#[derive(Default)]
pub(super) struct Output {
    queue: Queue,
    /// How many written bytes will never reach the peer.
    dropped: u64,
    /// The size of the kernel's send queue at the last probe, or `UNKNOWN`.
    send_queue: u32,
    stream: Stream,
    send_state: SendState,
    level: FillLevel,
    held: Held,
}

/// What the transport may still hold of the bytes that it took.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Held {
    #[default]
    Nothing,
    /// A backend with completions may hold bytes until its next poll, or the end has yet to be marked.
    Unknown,
    /// The filter holds bytes, which stay there until they are passed on.
    InFilter,
}

impl Output {
    pub(super) fn is_in_transport(&self) -> bool {
        self.held != Held::Nothing
    }

    pub(super) fn is_in_filter(&self) -> bool {
        self.held == Held::InFilter
    }

    pub(super) fn set_in_filter(&mut self, holds: bool) {
        self.held = if holds { Held::InFilter } else { self.held.min(Held::Unknown) };
    }

    pub(super) fn queue(&self) -> &Queue {
        &self.queue
    }

    pub(super) fn dropped(&self) -> u64 {
        self.dropped
    }

    pub(super) fn send_state(&self) -> SendState {
        self.send_state
    }

    pub(super) fn is_flowing(&self) -> bool {
        self.stream == Stream::Flowing
    }

    pub(super) fn is_ending(&self) -> bool {
        self.stream == Stream::Ending
    }

    pub(super) fn is_full(&self) -> bool {
        matches!(self.level, FillLevel::Full | FillLevel::Refilled)
    }

    pub(super) fn is_drained(&self) -> bool {
        matches!(self.level, FillLevel::Drained | FillLevel::Refilled)
    }

    pub(super) fn is_low(&self) -> bool {
        self.level == FillLevel::Low
    }

    #[inline]
    pub(super) fn is_steady(&self) -> bool {
        self.is_flowing()
            && self.send_state == SendState::Ready
            && self.is_low()
            && !self.is_in_filter()
    }

    /// Whether no more will be written, and the kernel has every byte that was written.
    pub(super) fn is_complete(&self) -> bool {
        !self.is_flowing() && self.queue.is_empty() && !self.is_in_transport()
    }

    pub(super) fn send_queue_is_empty(&self) -> bool {
        self.send_queue == 0
    }

    pub(super) fn needs_probe(&self) -> bool {
        self.send_queue == UNKNOWN
    }

    #[inline]
    pub(super) fn add(&mut self, add: impl FnOnce(&mut Queue, &Pool), policy: &Policy) {
        debug_assert!(self.is_flowing());
        add(&mut self.queue, &policy.pool);
        if self.queue.len() >= policy.limits.high_mark as u64 {
            self.level = if self.is_drained() { FillLevel::Refilled } else { FillLevel::Full };
        }
    }

    /// Judges the queue by the marks of another service.
    pub(super) fn apply_marks(&mut self, policy: &Policy) {
        let (len, limits) = (self.queue.len(), &policy.limits);
        self.level = match self.level {
            _ if len >= limits.high_mark as u64
                || self.is_full() && len > limits.low_mark as u64 =>
            {
                FillLevel::Full
            }
            FillLevel::Low => FillLevel::Low,
            _ if policy.has_on_drained => FillLevel::Drained,
            _ => FillLevel::Low,
        };
    }

    /// Empties the queue, whose bytes someone else is going to send.
    pub(super) fn forget(&mut self, pool: &Pool) {
        self.queue.clear(pool);
    }

    pub(super) fn replace_first(&mut self, buffer: Buffer) {
        self.queue.replace_first(buffer);
    }

    /// Removes `count` sent bytes. Returns whether a full queue has come down to the low mark.
    #[inline]
    pub(super) fn sent(&mut self, count: usize, policy: &Policy) -> bool {
        self.queue.consume(count, &policy.pool);
        self.held = self.held.max(Held::Unknown);
        self.send_queue = UNKNOWN;
        let drained = self.is_full() && self.queue.len() <= policy.limits.low_mark as u64;
        if drained {
            self.level = if policy.has_on_drained { FillLevel::Drained } else { FillLevel::Low };
        }
        drained
    }

    pub(super) fn set_send_state(&mut self, send_state: SendState) {
        self.send_state = send_state;
    }

    pub(super) fn passed_on(&mut self) {
        self.held = Held::Nothing;
    }

    pub(super) fn clear_drained(&mut self) {
        self.level = if self.is_full() { FillLevel::Full } else { FillLevel::Low };
    }

    /// Records the size of the kernel's send queue, and returns whether the peer has taken bytes
    /// since the last probe. After a send the sizes cannot be compared, and progress is assumed.
    pub(super) fn record_send_queue(&mut self, size: usize) -> bool {
        let size = size.min(UNKNOWN as usize - 1) as u32;
        // Growth is progress too: the transport has passed on bytes that it held, for which the
        // peer has made room.
        let before = mem::replace(&mut self.send_queue, size);
        before != 0 && before != size
    }

    /// Marks the size of the kernel's send queue as needing a new probe, unless it was empty.
    pub(super) fn invalidate_send_queue(&mut self) {
        if !self.send_queue_is_empty() {
            self.send_queue = UNKNOWN;
        }
    }

    pub(super) fn forget_send_queue(&mut self) {
        self.send_queue = UNKNOWN;
    }

    /// Records that the connection has opened. An end that came during the handshake has yet to be
    /// marked by the filter.
    pub(super) fn open(&mut self) {
        if !self.is_flowing() {
            self.held = self.held.max(Held::Unknown);
        }
    }

    pub(super) fn end(&mut self) {
        if self.is_flowing() {
            // Probe even if nothing was sent: an adopted socket may hold its earlier owner's bytes.
            (self.stream, self.send_queue) = (Stream::Ending, UNKNOWN);
            self.held = self.held.max(Held::Unknown);
        }
    }

    pub(super) fn end_was_sent(&mut self) {
        debug_assert!(self.is_complete());
        self.stream = Stream::Ended;
        self.invalidate_send_queue();
    }

    pub(super) fn count_as_dropped(&mut self, count: u64) {
        self.dropped = self.dropped.saturating_add(count);
    }

    /// Drops the queue, because nothing more can be sent.
    pub(super) fn discard(&mut self, pool: &Pool) {
        self.count_as_dropped(self.queue.len());
        self.queue.clear(pool);
        if self.is_full() {
            self.level = FillLevel::Drained;
        }
        (self.send_state, self.send_queue) = (SendState::Ready, 0);
        self.passed_on();
    }
}
