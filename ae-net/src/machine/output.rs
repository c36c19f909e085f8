//! The output of a connection, on its way from the queue through the transport and the kernel.

use std::mem;

use crate::limits::Limits;
use crate::memory::{Buffer, Pool, Queue, Segment};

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
    /// The kernel had no memory for a send. The socket stays writable, so waiting for writability
    /// would spin, and a timer retries the send.
    OutOfMemory,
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
    pending: Pending,
}

bitflags::bitflags! {
    /// Work that remains in the transport. The flags share a byte to keep an idle connection small.
    #[derive(Clone, Copy, Default)]
    struct Pending: u8 {
        /// The transport may still hold bytes that it took, as a backend with completions does.
        const FLUSH = 1;
        /// The filter holds bytes that only a flush passes to the socket.
        const FILTER_OUTPUT = 2;
        /// The filter has yet to mark the end of the stream.
        const FILTER_END = 4;
    }
}

impl Output {
    pub(super) fn new(has_filter: bool) -> Output {
        let pending = if has_filter { Pending::FILTER_END } else { Pending::empty() };
        Output { pending, ..Output::default() }
    }

    pub(super) fn filter_holds_output(&self) -> bool {
        self.pending.contains(Pending::FILTER_OUTPUT)
    }

    pub(super) fn set_filter_holds_output(&mut self, holds: bool) {
        match holds {
            true => self.pending.insert(Pending::FILTER_OUTPUT | Pending::FLUSH),
            false => self.pending.remove(Pending::FILTER_OUTPUT),
        }
    }

    pub(super) fn filter_must_end(&self) -> bool {
        self.pending.contains(Pending::FILTER_END)
    }

    /// Records that the filter has marked the end, or must not mark it because the stream is
    /// truncated.
    pub(super) fn clear_filter_end(&mut self) {
        self.pending.remove(Pending::FILTER_END);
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

    pub(super) fn has_ended(&self) -> bool {
        self.stream == Stream::Ended
    }

    pub(super) fn is_full(&self) -> bool {
        matches!(self.level, FillLevel::Full | FillLevel::Refilled)
    }

    pub(super) fn is_drained(&self) -> bool {
        matches!(self.level, FillLevel::Drained | FillLevel::Refilled)
    }

    pub(super) fn is_unflushed(&self) -> bool {
        self.pending.contains(Pending::FLUSH)
    }

    #[inline]
    pub(super) fn is_steady(&self) -> bool {
        self.is_flowing()
            && self.send_state == SendState::Ready
            && self.level == FillLevel::Low
            && !self.filter_holds_output()
    }

    /// Whether no more will be written, and the kernel has every byte that was written.
    pub(super) fn is_complete(&self) -> bool {
        !self.is_flowing()
            && self.queue.is_empty()
            && !self.is_unflushed()
            && !self.filter_must_end()
    }

    pub(super) fn send_queue_is_empty(&self) -> bool {
        self.send_queue == 0
    }

    pub(super) fn send_queue_is_unknown(&self) -> bool {
        self.send_queue == UNKNOWN
    }

    #[inline]
    pub(super) fn copy_in(&mut self, data: &[u8], limits: &Limits, pool: &Pool) {
        self.queue.copy_in(data, pool);
        self.note_growth(limits);
    }

    pub(super) fn push(&mut self, segment: Segment, limits: &Limits, pool: &Pool) {
        self.queue.push(segment, pool);
        self.note_growth(limits);
    }

    #[inline]
    fn note_growth(&mut self, limits: &Limits) {
        debug_assert!(self.is_flowing());
        if self.queue.len() >= limits.high_mark as u64 {
            self.level = if self.is_drained() { FillLevel::Refilled } else { FillLevel::Full };
        }
    }

    pub(super) fn replace_first(&mut self, buffer: Buffer) {
        self.queue.replace_first(buffer);
    }

    /// Removes `count` sent bytes. Returns whether a full queue has come down to the low mark.
    #[inline]
    pub(super) fn sent(&mut self, count: usize, limits: &Limits, pool: &Pool) -> bool {
        self.queue.consume(count, pool);
        self.pending.insert(Pending::FLUSH);
        self.send_queue = UNKNOWN;
        let drained = self.is_full() && self.queue.len() <= limits.low_mark as u64;
        if drained {
            self.level = FillLevel::Drained;
        }
        drained
    }

    pub(super) fn set_send_state(&mut self, send_state: SendState) {
        self.send_state = send_state;
    }

    pub(super) fn flushed(&mut self) {
        self.pending.remove(Pending::FLUSH);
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

    pub(super) fn end(&mut self) {
        if self.is_flowing() {
            // Probe even if nothing was sent: an adopted socket may hold its earlier owner's bytes.
            (self.stream, self.send_queue) = (Stream::Ending, UNKNOWN);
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
        self.flushed();
    }
}
