//! The buckets of the hierarchical timing wheel: which one a deadline belongs in, and which one
//! comes first.
//!
//! Each level has 64 buckets. A bucket of the first level spans one tick, which is about a
//! millisecond, and each further level is four times coarser. A timer goes in the finest level that
//! reaches its deadline, so its bucket spans at most a millisecond or a sixteenth of its delay,
//! whatever the clock reads.

use crate::Time;

/// The base-2 logarithm of the nanoseconds in a tick.
pub(super) const TICK_BITS: u32 = 20;
const SLOT_BITS: u32 = 6;
const STEP_BITS: u32 = 2;
const SLOTS: usize = 1 << SLOT_BITS;
const LEVELS: usize = (u64::BITS - TICK_BITS - SLOT_BITS).div_ceil(STEP_BITS) as usize + 1;

/// The list of timers whose deadline, when it was set, was no later than the start of the latest
/// timer pass. Only the next pass takes this list, so a timer with no delay cannot keep a pass
/// going for ever.
pub(super) const OVERDUE: u16 = (LEVELS * SLOTS) as u16;
const LISTS: usize = OVERDUE as usize + 1;

/// The node index that marks the end of a list.
pub(super) const NIL: u32 = u32::MAX;

/// The head of each bucket's linked list. The nodes are stored in the `Wheel`.
pub(super) struct Buckets {
    heads: Box<[u32; LISTS]>,
    /// For a bucket that is not empty, the earliest deadline that it may hold.
    starts: Box<[Time; LISTS]>,
    /// A bit for each list that is not empty, by ring, with `OVERDUE` last.
    occupied: [u64; LEVELS + 1],
    /// A lower bound on the start of every occupied bucket, which lets most turns skip the search.
    earliest_start: Time,
    now: Time,
}

impl Buckets {
    pub(super) fn new(now: Time) -> Self {
        Buckets {
            heads: Box::new([NIL; LISTS]),
            starts: Box::new([now; LISTS]),
            occupied: [0; LEVELS + 1],
            earliest_start: Time::MAX,
            now,
        }
    }

    /// When the latest timer pass began.
    #[inline]
    pub(super) fn now(&self) -> Time {
        self.now
    }

    /// Advances the wheel to `now`. Every bucket that starts by `now` must have been emptied,
    /// because its slot is about to be reused for a later time.
    #[inline]
    pub(super) fn advance_to(&mut self, now: Time) {
        debug_assert!(
            now < self.earliest_start || self.earliest_start == Time::MAX,
            "a due bucket was left"
        );
        self.now = self.now.max(now);
    }

    #[inline]
    pub(super) fn any_overdue(&self) -> bool {
        self.occupied[LEVELS] != 0
    }

    /// The start of an occupied bucket. A timer with an earlier deadline would fire late from this
    /// bucket.
    #[inline]
    pub(super) fn start(&self, bucket: u16) -> Time {
        self.starts[bucket as usize]
    }

    /// The last moment of a bucket's span.
    pub(super) fn end(&self, bucket: u16) -> Time {
        let span = 1 << span_bits(bucket as usize / SLOTS);
        Time::from_nanos(self.starts[bucket as usize].as_nanos() | (span - 1))
    }

    /// Makes `node` the head of the list for `deadline`. Returns the list and its previous head.
    #[inline]
    pub(super) fn push(&mut self, deadline: Time, node: u32) -> (u16, u32) {
        let list = self.list_for(deadline);
        let head = std::mem::replace(&mut self.heads[list], node);
        if head == NIL {
            self.mark_occupied(list, deadline);
        }
        (list as u16, head)
    }

    /// Replaces the head of a list that is not empty, and returns the old head. A `head` of `NIL`
    /// empties the list.
    #[inline]
    pub(super) fn replace_head(&mut self, list: u16, head: u32) -> u32 {
        if head == NIL {
            self.occupied[list as usize / SLOTS] &= !(1 << (list as usize % SLOTS));
        }
        std::mem::replace(&mut self.heads[list as usize], head)
    }

    /// The earliest bucket that is not empty, if it starts by `limit`.
    #[inline]
    pub(super) fn first_starting_by(&mut self, limit: Time) -> Option<u16> {
        if limit < self.earliest_start {
            return None;
        }
        self.find_earliest().filter(|_| self.earliest_start <= limit)
    }

    fn find_earliest(&mut self) -> Option<u16> {
        let tick = self.now.as_nanos() >> TICK_BITS;
        let levels = self.occupied[..LEVELS].iter().enumerate().filter(|(_, bits)| **bits != 0);
        let firsts = levels.map(|(level, bits)| {
            let origin = tick.div_ceil(1 << (span_bits(level) - TICK_BITS)) as usize % SLOTS;
            let ahead = bits.rotate_right(origin as u32).trailing_zeros() as usize;
            level * SLOTS + (origin + ahead) % SLOTS
        });
        let first = firsts.min_by_key(|&bucket| self.starts[bucket]);
        self.earliest_start = first.map_or(Time::MAX, |bucket| self.starts[bucket]);
        first.map(|bucket| bucket as u16)
    }

    #[inline]
    fn list_for(&self, deadline: Time) -> usize {
        if deadline <= self.now {
            return OVERDUE as usize;
        }
        let ticks = (deadline.as_nanos() >> TICK_BITS) - (self.now.as_nanos() >> TICK_BITS);
        let excess_bits = (ticks | (SLOTS as u64 - 1)).ilog2() + 1 - SLOT_BITS;
        let level = ((excess_bits + STEP_BITS - 1) >> STEP_BITS.ilog2()) as usize;
        level * SLOTS + (deadline.as_nanos() >> span_bits(level)) as usize % SLOTS
    }

    #[inline]
    fn mark_occupied(&mut self, list: usize, deadline: Time) {
        self.occupied[list / SLOTS] |= 1 << (list % SLOTS);
        if list < OVERDUE as usize {
            let start = deadline.as_nanos() & (u64::MAX << span_bits(list / SLOTS));
            // Deadlines up to `now` belong in `OVERDUE`, so the current tick's bucket starts after
            // `now`.
            let start = Time::from_nanos(start.max(self.now.as_nanos() + 1));
            self.starts[list] = start;
            self.earliest_start = self.earliest_start.min(start);
        }
    }
}

/// The base-2 logarithm of the nanoseconds that a bucket of `level` spans.
#[inline]
fn span_bits(level: usize) -> u32 {
    TICK_BITS + level as u32 * STEP_BITS
}
