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

/// Whether the transport takes bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Sink {
    #[default]
    Ready,
    /// It has no room, and becomes writable when it has.
    Blocked,
    /// The kernel has no memory. The socket stays writable, so waiting for room would spin.
    Starved,
}

/// The size of the kernel's send queue when something has been sent since the last look at it.
const UNKNOWN: u32 = u32::MAX;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Level {
    #[default]
    Low,
    /// From the high mark until the low one.
    Full,
    /// It has come down to the low mark, and the user has not been told.
    Drained,
    /// It has filled up again before the user was told.
    Refilled,
}

#[derive(Default)]
pub(super) struct Output {
    queue: Queue,
    /// How many written bytes will never reach the peer.
    dropped: u64,
    /// The size of the kernel's send queue at the last look.
    send_queue: u32,
    stream: Stream,
    sink: Sink,
    level: Level,
    pending: Pending,
}

bitflags::bitflags! {
    /// What has yet to happen below the queue. These share a byte to keep an idle connection small.
    #[derive(Clone, Copy, Default)]
    struct Pending: u8 {
        /// The transport may still hold bytes that it took, as one with completions does.
        const FLUSH = 1;
        /// The filter holds bytes that only a flush moves on.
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

    pub(super) fn filter_holds(&self) -> bool {
        self.pending.contains(Pending::FILTER_OUTPUT)
    }

    pub(super) fn set_filter_holds(&mut self, holds: bool) {
        match holds {
            true => self.pending.insert(Pending::FILTER_OUTPUT | Pending::FLUSH),
            false => self.pending.remove(Pending::FILTER_OUTPUT),
        }
    }

    pub(super) fn filter_must_end(&self) -> bool {
        self.pending.contains(Pending::FILTER_END)
    }

    /// The filter has marked the end, or must not because the stream was cut.
    pub(super) fn leave_filter_end(&mut self) {
        self.pending.remove(Pending::FILTER_END);
    }

    pub(super) fn queue(&self) -> &Queue {
        &self.queue
    }

    pub(super) fn dropped(&self) -> u64 {
        self.dropped
    }

    pub(super) fn sink(&self) -> Sink {
        self.sink
    }

    pub(super) fn is_flowing(&self) -> bool {
        self.stream == Stream::Flowing
    }

    pub(super) fn has_ended(&self) -> bool {
        self.stream == Stream::Ended
    }

    pub(super) fn is_full(&self) -> bool {
        matches!(self.level, Level::Full | Level::Refilled)
    }

    pub(super) fn is_drained(&self) -> bool {
        matches!(self.level, Level::Drained | Level::Refilled)
    }

    pub(super) fn is_unflushed(&self) -> bool {
        self.pending.contains(Pending::FLUSH)
    }

    #[inline]
    pub(super) fn is_steady(&self) -> bool {
        self.is_flowing()
            && self.sink == Sink::Ready
            && self.level == Level::Low
            && !self.filter_holds()
    }

    /// Whether no more will be written, and the kernel has all that was.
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
            self.level = if self.is_drained() { Level::Refilled } else { Level::Full };
        }
    }

    pub(super) fn replace_first(&mut self, buffer: Buffer) {
        self.queue.replace_first(buffer);
    }

    /// Returns whether that brought a full queue down to the low mark.
    #[inline]
    pub(super) fn sent(&mut self, count: usize, limits: &Limits, pool: &Pool) -> bool {
        self.queue.consume(count, pool);
        self.pending.insert(Pending::FLUSH);
        self.send_queue = UNKNOWN;
        let drained = self.is_full() && self.queue.len() <= limits.low_mark as u64;
        if drained {
            self.level = Level::Drained;
        }
        drained
    }

    pub(super) fn set_sink(&mut self, sink: Sink) {
        self.sink = sink;
    }

    pub(super) fn flushed(&mut self) {
        self.pending.remove(Pending::FLUSH);
    }

    pub(super) fn drained_was_told(&mut self) {
        self.level = if self.is_full() { Level::Full } else { Level::Low };
    }

    /// Takes the size of the kernel's send queue, and returns whether the peer has taken bytes since
    /// the last look. After a send that cannot be known, and the peer gets the benefit of the doubt.
    pub(super) fn observe(&mut self, size: usize) -> bool {
        let size = size.min(UNKNOWN as usize - 1) as u32;
        // It grows when the transport passes on what it held, for which the peer has made room.
        let before = mem::replace(&mut self.send_queue, size);
        before != 0 && before != size
    }

    /// Asks for a new look at a send queue that was not empty.
    pub(super) fn doubt_send_queue(&mut self) {
        if !self.send_queue_is_empty() {
            self.send_queue = UNKNOWN;
        }
    }

    pub(super) fn end(&mut self) {
        if self.is_flowing() {
            // An adopted socket may hold bytes that were never sent from here.
            (self.stream, self.send_queue) = (Stream::Ending, UNKNOWN);
        }
    }

    pub(super) fn end_was_sent(&mut self) {
        debug_assert!(self.is_complete());
        self.stream = Stream::Ended;
        self.doubt_send_queue();
    }

    pub(super) fn count_as_dropped(&mut self, count: u64) {
        self.dropped = self.dropped.saturating_add(count);
    }

    /// Drops the queue, because nothing more can be sent.
    pub(super) fn discard(&mut self, pool: &Pool) {
        self.count_as_dropped(self.queue.len());
        self.queue.clear(pool);
        if self.is_full() {
            self.level = Level::Drained;
        }
        (self.sink, self.send_queue) = (Sink::Ready, 0);
        self.flushed();
    }
}
