use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::memory::MIN_RETAINED_NODES;
use super::*;

#[derive(Clone, Debug)]
enum Op {
    Add(i64),
    Cancel(usize),
    Reset(usize, i64),
    Peek,
    /// Advances the clock and runs a timer pass. If there is a delay, each due timer is re-armed
    /// with it.
    Pass(u64, Option<i64>),
}

/// Delays of every magnitude, with ties and some in the past.
fn delay() -> impl Strategy<Value = i64> {
    prop_oneof![
        4 => (0..63u32, any::<u64>()).prop_map(|(bits, n)| (n % (1 << bits)) as i64),
        1 => (-2..3i64).prop_map(|n| n << TICK_BITS),
        1 => Just(i64::MAX),
    ]
}

fn op() -> impl Strategy<Value = Op> {
    let elapsed = (0..56u32, any::<u64>()).prop_map(|(bits, n)| n % (1 << bits));
    prop_oneof![
        5 => delay().prop_map(Op::Add),
        1 => any::<usize>().prop_map(Op::Cancel),
        3 => (any::<usize>(), delay()).prop_map(|(i, delay)| Op::Reset(i, delay)),
        2 => Just(Op::Peek),
        2 => (elapsed, proptest::option::of(delay())).prop_map(|(t, again)| Op::Pass(t, again)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn agrees_with_a_sorted_list(start in 0..u64::MAX / 2, ops in prop::collection::vec(op(), 0..200)) {
        let mut now = Time::from_nanos(start);
        let after = |now: Time, delay| Time::from_nanos(now.as_nanos().saturating_add_signed(delay));
        let mut wheel = Wheel::new(now);
        let mut keys: Vec<Key> = Vec::new();
        let mut list: Vec<(Time, Serial)> = Vec::new();
        for op in ops {
            match op {
                Op::Add(delay) => {
                    let serial = keys.len() as u64 + 1;
                    keys.push(wheel.insert(serial, after(now, delay), serial));
                    list.push((after(now, delay), serial));
                }
                Op::Cancel(_) | Op::Reset(..) if keys.is_empty() => {}
                Op::Cancel(i) => {
                    let key = keys[i % keys.len()];
                    let found = list.iter().position(|timer| timer.1 == key.serial);
                    prop_assert_eq!(wheel.remove(key), found.map(|at| Some(list.remove(at).1)));
                }
                Op::Reset(i, delay) => {
                    let key = keys[i % keys.len()];
                    let found = list.iter_mut().find(|timer| timer.1 == key.serial);
                    let expected = found.map(|timer| timer.0 = after(now, delay));
                    prop_assert_eq!(wheel.reset(key, after(now, delay)), expected);
                }
                Op::Peek => {
                    prop_assert_eq!(wheel.next_deadline(), list.first().map(|t| t.0.max(now)));
                }
                Op::Pass(elapsed, again) => {
                    now = after(now, elapsed as i64);
                    let due: Vec<_> = list.extract_if(.., |timer| timer.0 <= now).collect();
                    let again = again.map(|delay| after(now, delay));
                    wheel.advance(now);
                    let mut ran = Vec::new();
                    while let Some((key, deadline, serial)) = wheel.start_due(now) {
                        ran.push((deadline, serial));
                        wheel.finish(key, serial, again);
                        list.extend(again.map(|deadline| (deadline, serial)));
                        // `next_deadline` must not let a timer run in the pass that set the timer.
                        wheel.next_deadline();
                    }
                    prop_assert_eq!(ran, due);
                }
            }
            list.sort();
            prop_assert_eq!(wheel.len(), list.len());
        }
    }
}

#[test]
fn cancelled_timers_give_their_memory_back() {
    for newest_first in [false, true] {
        let mut wheel = Wheel::new(Time::from_nanos(0));
        let cron = wheel.insert(1, Time::from_nanos(5), ());
        let mut keys: Vec<Key> =
            (2..100_000).map(|n| wheel.insert(n, Time::from_nanos(n << 20), ())).collect();
        if newest_first {
            keys.reverse();
        }
        for &key in &keys {
            assert_eq!(wheel.remove(key), Some(Some(())));
        }
        assert!(wheel.nodes.capacity() <= MIN_RETAINED_NODES, "{} nodes", wheel.nodes.capacity());
        assert!(keys.iter().all(|&key| wheel.remove(key).is_none()));
        assert_eq!(wheel.next_deadline(), wheel.deadline(cron));
        // `next_deadline` now opens every bucket, and no bucket may link to a released node.
        let last = wheel.insert(100_000, Time::MAX, ());
        wheel.remove(cron);
        assert_eq!(wheel.next_deadline(), wheel.deadline(last));
    }
}

#[test]
fn few_of_many_distant_timers_are_sorted_whatever_the_clock_reads() {
    for start in [0, (1 << 38) - 1, (1 << 44) - 1] {
        let mut wheel = Wheel::new(Time::from_nanos(start));
        let deadline = |n: u64| Time::from_nanos(start + (1000 + n) * 100_000_000);
        for n in 1..=1000 {
            wheel.insert(n, deadline(n), ());
        }
        assert_eq!(wheel.next_deadline(), Some(deadline(1)));
        let sorted = wheel.nodes.iter().filter(|node| node.location == IN_HEAP).count();
        assert!(sorted <= 1000 / 16, "{sorted} timers are in the heap");
    }
}

#[test]
fn a_timer_fills_one_cache_line() {
    assert_eq!(size_of::<Node<crate::timer::Handler<(), ()>>>(), 64);
}

#[test]
fn more_timers_than_a_batch_can_be_brought_forward_between_two_looks() {
    let mut wheel = Wheel::new(Time::from_nanos(0));
    let serials = 1..=3 * MAX_UNCHECKED as u64 + 1;
    let keys: Vec<Key> = serials.clone().map(|n| wheel.insert(n, Time::MAX, n)).collect();
    for &key in &keys {
        wheel.reset(key, Time::from_nanos(key.serial << TICK_BITS));
    }
    let now = Time::from_nanos(1 << 40);
    wheel.advance(now);
    assert!(std::iter::from_fn(|| Some(wheel.start_due(now)?.2)).eq(serials));
}
