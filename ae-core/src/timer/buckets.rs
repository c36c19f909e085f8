//! Which bucket a deadline belongs in, and which bucket comes first.
//!
//! Buckets come in rings of 64. A bucket of the first ring spans about a millisecond, and each ring
//! is four times coarser. A timer goes in the finest ring that reaches its deadline, so its bucket
//! spans at most a millisecond or a sixteenth of its delay, whatever the clock reads.

use crate::Time;

pub(super) const TICK_BITS: u32 = 20;
const SLOT_BITS: u32 = 6;
const STEP_BITS: u32 = 2;
const SLOTS: usize = 1 << SLOT_BITS;
const RINGS: usize = (u64::BITS - TICK_BITS - SLOT_BITS).div_ceil(STEP_BITS) as usize + 1;

/// The list of timers that were set for a time that the last pass has covered. Only the next pass
/// looks at it, which is why a timer without a delay cannot keep a pass going.
pub(super) const OVERDUE: u16 = (RINGS * SLOTS) as u16;
const LISTS: usize = OVERDUE as usize + 1;

/// The end of a list.
pub(super) const NIL: u32 = u32::MAX;

/// The first node of each list. The nodes themselves are the owner's.
pub(super) struct Buckets {
    heads: Box<[u32; LISTS]>,
    /// For a bucket that is not empty, the earliest deadline that it may hold.
    starts: Box<[Time; LISTS]>,
    /// A bit for each list that is not empty, by ring, with `OVERDUE` last.
    occupied: [u64; RINGS + 1],
    /// No bucket starts before this, which spares most turns the search.
    soonest: Time,
    now: Time,
}

impl Buckets {
    pub(super) fn new(now: Time) -> Self {
        Buckets {
            heads: Box::new([NIL; LISTS]),
            starts: Box::new([now; LISTS]),
            occupied: [0; RINGS + 1],
            soonest: Time::MAX,
            now,
        }
    }

    /// When the last pass began.
    #[inline]
    pub(super) fn now(&self) -> Time {
        self.now
    }

    /// Turns the rings. Every bucket that starts by `now` must have been taken, since its slot is
    /// about to stand for a later time.
    #[inline]
    pub(super) fn turn_to(&mut self, now: Time) {
        debug_assert!(now < self.soonest || self.soonest == Time::MAX, "a due bucket was left");
        self.now = self.now.max(now);
    }

    #[inline]
    pub(super) fn any_overdue(&self) -> bool {
        self.occupied[RINGS] != 0
    }

    /// The earliest deadline for which a bucket that is not empty is opened in time.
    #[inline]
    pub(super) fn start(&self, bucket: u16) -> Time {
        self.starts[bucket as usize]
    }

    /// The last moment of a bucket's span.
    pub(super) fn end(&self, bucket: u16) -> Time {
        let span = 1 << shift(bucket as usize / SLOTS);
        Time::from_nanos(self.starts[bucket as usize].as_nanos() | (span - 1))
    }

    /// Puts `node` first in the list for `deadline`. Returns the list, and what was first in it.
    #[inline]
    pub(super) fn push(&mut self, deadline: Time, node: u32) -> (u16, u32) {
        let list = self.list_for(deadline);
        let head = std::mem::replace(&mut self.heads[list], node);
        if head == NIL {
            self.occupy(list, deadline);
        }
        (list as u16, head)
    }

    /// Makes `head` the first node of a list that is not empty. `NIL` empties it.
    #[inline]
    pub(super) fn replace(&mut self, list: u16, head: u32) -> u32 {
        if head == NIL {
            self.occupied[list as usize / SLOTS] &= !(1 << (list as usize % SLOTS));
        }
        std::mem::replace(&mut self.heads[list as usize], head)
    }

    /// The earliest bucket that is not empty, if it starts by `limit`.
    #[inline]
    pub(super) fn first_by(&mut self, limit: Time) -> Option<u16> {
        if limit < self.soonest {
            return None;
        }
        self.search().filter(|_| self.soonest <= limit)
    }

    fn search(&mut self) -> Option<u16> {
        let tick = self.now.as_nanos() >> TICK_BITS;
        let rings = self.occupied[..RINGS].iter().enumerate().filter(|(_, bits)| **bits != 0);
        let firsts = rings.map(|(ring, bits)| {
            let origin = tick.div_ceil(1 << (shift(ring) - TICK_BITS)) as usize % SLOTS;
            let ahead = bits.rotate_right(origin as u32).trailing_zeros() as usize;
            ring * SLOTS + (origin + ahead) % SLOTS
        });
        let first = firsts.min_by_key(|&bucket| self.starts[bucket]);
        self.soonest = first.map_or(Time::MAX, |bucket| self.starts[bucket]);
        first.map(|bucket| bucket as u16)
    }

    #[inline]
    fn list_for(&self, deadline: Time) -> usize {
        if deadline <= self.now {
            return OVERDUE as usize;
        }
        let ticks = (deadline.as_nanos() >> TICK_BITS) - (self.now.as_nanos() >> TICK_BITS);
        let excess_bits = (ticks | (SLOTS as u64 - 1)).ilog2() + 1 - SLOT_BITS;
        let ring = ((excess_bits + STEP_BITS - 1) >> STEP_BITS.ilog2()) as usize;
        ring * SLOTS + (deadline.as_nanos() >> shift(ring)) as usize % SLOTS
    }

    #[inline]
    fn occupy(&mut self, list: usize, deadline: Time) {
        self.occupied[list / SLOTS] |= 1 << (list % SLOTS);
        if list < OVERDUE as usize {
            let start = deadline.as_nanos() & (u64::MAX << shift(list / SLOTS));
            // What has passed of the present tick belongs to `OVERDUE`.
            let start = Time::from_nanos(start.max(self.now.as_nanos() + 1));
            self.starts[list] = start;
            self.soonest = self.soonest.min(start);
        }
    }
}

/// The base-2 logarithm of the nanoseconds that a bucket of this ring spans.
#[inline]
fn shift(ring: usize) -> u32 {
    TICK_BITS + ring as u32 * STEP_BITS
}
