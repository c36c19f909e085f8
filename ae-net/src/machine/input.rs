//! The input of a connection: what is kept, and whether `on_data` has seen it.

use std::mem;

use crate::memory::{Buffer, Pool};

/// The size of a connection's first read. A block with less than a quarter of this much space left
/// is replaced before the next read.
const FIRST_READ: usize = 64 << 10;
/// The largest block that reads grow to while their bytes are consumed as they come.
const LARGEST_READ: usize = 256 << 10;
/// The largest block that is allocated on the guess that a message is as long as the last one.
const LARGEST_GUESS: usize = 4 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Stream {
    #[default]
    Flowing,
    /// No more bytes will be read, and `on_end` has not been called.
    Exhausted,
    /// `on_end` is running.
    Ending,
    /// The end has been passed to `on_end` or to the relay partner.
    Ended,
}

#[derive(Default)]
pub(super) struct Input {
    /// The bytes that `on_data` has not consumed. The driver holds them while they are offered.
    kept: Buffer,
    stream: Stream,
    paused: bool,
    /// Whether the driver has taken the kept bytes to call `on_data` with them.
    offering: bool,
    /// `on_data` has seen exactly the kept bytes, and consumed none of them.
    declined: bool,
    /// The kept bytes are to be offered as soon as nothing holds them back.
    due: bool,
    /// Input may be waiting that the loop will not report, or not in time: the filter holds it, or the
    /// socket was reported readable and has not been read.
    waiting: bool,
    /// How many times `FIRST_READ` is doubled for the next block, judging by the last message.
    doublings: u8,
}

impl Input {
    pub(super) fn len(&self) -> usize {
        self.kept.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    pub(super) fn is_flowing(&self) -> bool {
        self.stream == Stream::Flowing
    }

    pub(super) fn has_ended(&self) -> bool {
        self.stream == Stream::Ended
    }

    pub(super) fn is_ending(&self) -> bool {
        self.stream == Stream::Ending
    }

    pub(super) fn is_end_due(&self) -> bool {
        self.stream == Stream::Exhausted && self.is_fully_offered()
    }

    pub(super) fn is_paused(&self) -> bool {
        self.paused
    }

    pub(super) fn is_offering(&self) -> bool {
        self.offering
    }

    pub(super) fn is_due(&self) -> bool {
        self.due
    }

    #[inline]
    pub(super) fn is_steady(&self) -> bool {
        self.is_flowing() && !self.paused && !self.due && !self.waiting
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.waiting
    }

    pub(super) fn set_waiting(&mut self, waiting: bool) {
        self.waiting = waiting;
    }

    /// Whether the stream is over, and no bytes are being offered or waiting to be offered.
    pub(super) fn is_fully_offered(&self) -> bool {
        !self.is_flowing() && !self.offering && !self.due
    }

    /// Whether more may be read. Bytes are added to kept input only to complete a message that
    /// `on_data` has declined, which bounds the memory (rule 6).
    pub(super) fn may_grow(&self, max_input: usize) -> bool {
        self.is_empty() || self.declined && self.len() <= max_input
    }

    /// Returns whether the setting changed.
    pub(super) fn set_paused(&mut self, paused: bool) -> bool {
        self.offer_again();
        mem::replace(&mut self.paused, paused) != paused
    }

    /// Returns the space for the next read. It follows the kept bytes in their block, so that a
    /// long message is not copied after every read.
    #[inline]
    pub(super) fn spare(&mut self, max_input: usize, pool: &Pool) -> &mut [u8] {
        if self.kept.capacity() == 0 && self.doublings == 0 {
            self.kept = Buffer::with_capacity(FIRST_READ, pool);
            return self.kept.spare();
        }
        if let Some(capacity) = self.next_block(max_input, pool) {
            self.kept.move_to(capacity, pool);
        }
        let spare = self.kept.spare();
        let most = spare.len().min(max_input.max(FIRST_READ));
        &mut spare[..most]
    }

    /// Returns the capacity of the block that the kept bytes have to move to before the next read.
    pub(super) fn next_block(&self, max_input: usize, pool: &Pool) -> Option<usize> {
        let len = self.len();
        // Under a budget a long message grows slowly, because both blocks count while it moves.
        let grown = match pool.budget.get() {
            _ if len < FIRST_READ => 0,
            Some(_) if len > LARGEST_GUESS => len + len / 4,
            None if len < LARGEST_READ => 8 * len,
            _ => len.saturating_mul(2),
        };
        let wanted = (FIRST_READ << self.doublings).max(grown);
        let least = FIRST_READ.max(len + FIRST_READ / 2);
        (self.kept.room() < FIRST_READ / 4)
            .then(|| wanted.min(max_input.saturating_add(FIRST_READ / 2)).max(least))
    }

    pub(super) fn memory(&self) -> usize {
        self.kept.capacity()
    }

    pub(super) fn tighten(&mut self, pool: &Pool) {
        self.kept.tighten(pool);
    }

    /// Adds `count` bytes that have been read into the [spare](Self::spare) space.
    #[inline]
    pub(super) fn grow(&mut self, count: usize, pool: &Pool) {
        self.kept.advance(count);
        if count == 0 {
            return self.kept.shrink(pool);
        }
        (self.declined, self.due) = (false, true);
        self.doublings = match self.len() {
            ..FIRST_READ => 0,
            // A read that fills its block has probably left more in the socket, so the `+ 1` moves
            // on to the next size.
            len => {
                let next = if len < LARGEST_READ { len + 1 } else { len.min(LARGEST_GUESS) };
                next.div_ceil(FIRST_READ).next_power_of_two().trailing_zeros() as u8
            }
        };
    }

    pub(super) fn offer_again(&mut self) {
        self.due = !self.is_empty() && !self.has_ended();
    }

    pub(super) fn begin_offer(&mut self) -> Buffer {
        debug_assert!(!self.offering, "`on_data` is never entered twice for one connection");
        (self.offering, self.due) = (true, false);
        mem::take(&mut self.kept)
    }

    /// Takes back the bytes that `on_data` did not consume. `held_back` says that the connection
    /// was paused or became full during the offer. Declining may then have meant "not now", so the
    /// bytes are offered again later.
    #[inline]
    pub(super) fn end_offer(&mut self, rest: Buffer, declined: bool, held_back: bool) {
        (self.kept, self.offering, self.declined) = (rest, false, declined);
        self.due = !self.is_empty() && (!declined || held_back);
    }

    pub(super) fn exhaust(&mut self) {
        if self.is_flowing() {
            self.stream = Stream::Exhausted;
        }
    }

    /// Lends out the bytes that were never consumed, to pass the end on.
    pub(super) fn begin_end(&mut self) -> Buffer {
        self.stream = Stream::Ending;
        mem::take(&mut self.kept)
    }

    pub(super) fn finish_end(&mut self, rest: Buffer, is_relayed: bool) {
        (self.stream, self.kept) = (Stream::Ended, rest);
        if is_relayed {
            self.relay_the_rest();
        }
    }

    /// Makes the kept bytes and the end due, as if nothing had seen them.
    pub(super) fn offer_all_again(&mut self) {
        if self.has_ended() {
            self.stream = Stream::Exhausted;
        }
        self.offer_again();
    }

    /// Takes the kept bytes away. An end that has been read is read from the socket once more.
    pub(super) fn start_over(&mut self) -> Buffer {
        (self.stream, self.due) = (Stream::Flowing, false);
        mem::take(&mut self.kept)
    }

    pub(super) fn restore(&mut self, bytes: &[u8], pool: &Pool) {
        self.kept = Buffer::with_capacity(bytes.len(), pool);
        self.kept.fill(bytes);
        self.kept.shrink(pool);
        self.offer_again();
    }

    /// Makes the kept bytes due, and has the end follow them once more.
    pub(super) fn relay_the_rest(&mut self) {
        if self.has_ended() && !self.is_empty() {
            self.stream = Stream::Exhausted;
        }
        self.offer_again();
    }

    pub(super) fn discard(&mut self, pool: &Pool) {
        self.kept.clear(pool);
        self.due = false;
    }
}
