//! A map from C's timer ids to `ae-core`'s timer keys.
//!
//! Ids come from a counter, so recent ids can index a queue. With many timers the queue costs one
//! cache miss for a deletion and none for an insertion, where a hash map costs two for each.

use std::collections::{HashMap, VecDeque};

/// An insertion trims the queue to three slots for each live timer, plus this many.
const SLACK: usize = 64;

#[derive(Debug)]
pub(crate) struct TimerKeys<K> {
    /// The keys of the ids from `first` on. A timer that has ended leaves `None`.
    recent: VecDeque<Option<K>>,
    first: i64,
    /// The keys of timers that have outlived most of their neighbours in the queue.
    old: HashMap<i64, K>,
    len: usize,
}

impl<K> Default for TimerKeys<K> {
    fn default() -> Self {
        TimerKeys { recent: VecDeque::new(), first: 0, old: HashMap::new(), len: 0 }
    }
}

impl<K> TimerKeys<K> {
    #[inline]
    pub(crate) fn insert(&mut self, id: i64, key: K) {
        // The program owns the counter, and may have moved it.
        if id != self.first.wrapping_add(self.recent.len() as i64) {
            self.shorten_to(0);
            self.first = id;
        }
        self.recent.push_back(Some(key));
        self.len += 1;
        self.shorten_to(3 * self.len + SLACK);
    }

    #[inline]
    pub(crate) fn remove(&mut self, id: i64) -> Option<K> {
        let place = usize::try_from(id.wrapping_sub(self.first)).ok();
        let recent = place.and_then(|place| self.recent.get_mut(place)?.take());
        let key = recent.or_else(|| self.old.remove(&id))?;
        self.len -= 1;
        Some(key)
    }

    /// Takes every key out, in the order of the ids.
    pub(crate) fn take_all(&mut self) -> impl Iterator<Item = K> + use<K> {
        self.shorten_to(0);
        let mut all: Vec<_> = std::mem::take(self).old.into_iter().collect();
        all.sort_unstable_by_key(|&(id, _)| id);
        all.into_iter().map(|(_, key)| key)
    }

    #[inline]
    fn shorten_to(&mut self, len: usize) {
        while self.recent.len() > len {
            if let Some(key) = self.recent.pop_front().flatten() {
                self.old.insert(self.first, key);
            }
            self.first = self.first.wrapping_add(1);
        }
    }
}

#[test]
fn it_agrees_with_a_map_and_stays_in_proportion() {
    let (mut keys, mut model) = (TimerKeys::default(), std::collections::BTreeMap::new());
    let (mut next, mut seed) = (1_i64, 1_u64);
    for step in 0..20_000 {
        seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let age = (seed >> 33) as i64 % if step % 16 == 0 { next + 2 } else { 4 };
        assert_eq!(keys.remove(next - age), model.remove(&(next - age)));
        if model.len() < 100 || step % 3 == 0 {
            keys.insert(next, step);
            model.insert(next, step);
            next += if step % 5_000 == 0 { 1_000 } else { 1 };
            assert!(keys.recent.len() <= 3 * model.len() + SLACK);
        }
    }
    assert!(!keys.old.is_empty() && !keys.recent.is_empty());
    assert!(keys.take_all().eq(model.into_values()));
}
