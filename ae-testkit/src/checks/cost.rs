//! What a turn and a loop cost, in calls and in memory.

use crate::alloc::{self, CountingAllocator};
use crate::support::*;

pub(super) fn a_steady_turn_is_one_poll(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    assert_eq!(spy.changes.take(), [(Mask::NONE, Mask::READABLE)]);
    for polls in 1..=10 {
        assert_eq!(turn(&mut el, Turn::FULL), ["read"]);
        assert_eq!((spy.polls.get(), spy.changes.take()), (polls, vec![]));
    }
}

pub(super) fn only_the_net_change_reaches_the_backend(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let (io, _peer) = ready_socket(&mut el);
    el.on_ready(io, Mask::BOTH, log_ready).unwrap();
    spy.changes.take();
    for (last, net) in [(Mask::BOTH, None), (Mask::WRITABLE, Some((Mask::BOTH, Mask::WRITABLE)))] {
        for mask in [Mask::READABLE, Mask::NONE, Mask::WRITABLE, Mask::BOTH, last] {
            el.set_interest(io, mask).unwrap();
        }
        assert_eq!(turn(&mut el, Turn::FULL).len(), 1);
        assert_eq!(spy.changes.take(), Vec::from_iter(net));
    }
}

pub(super) fn a_warm_turn_allocates_nothing(kit: &Kit) {
    alloc::skip_unless_counting();
    let mut el = kit.el();
    let idle = timer(&mut el, HOUR, "idle");
    for _ in 0..20 {
        let (io, peer) = ready_socket(&mut el);
        el.on_writable(io, move |el, _, _| {
            send(&peer);
            el.set_interest(io, Mask::READABLE).unwrap();
        })
        .unwrap();
        el.on_readable(io, move |el, log, _| {
            drain(&el[io]);
            el.set_interest(io, Mask::WRITABLE).unwrap();
            el.reset_timer(idle, HOUR).unwrap();
            log.push("read");
        })
        .unwrap();
    }
    // The timers have no delay, so the number that are due per turn does not depend on machine
    // load.
    for _ in 0..3 {
        el.add_timer(ZERO, |_, _, _| Next::After(ZERO));
    }
    add_logging_hooks(&mut el);
    let mut log = Log::with_capacity(64);
    let mut allocations = |turns| {
        let before = CountingAllocator::allocations();
        for _ in 0..turns {
            log.clear();
            assert_eq!(el.turn(&mut log, Turn::FULL).unwrap(), 23);
        }
        CountingAllocator::allocations() - before
    };
    allocations(50);
    assert_eq!(allocations(500), 0);
}

pub(super) fn a_warm_sleep_allocates_nothing(kit: &Kit) {
    alloc::skip_unless_counting();
    let mut el = kit.el();
    el.add_timer(MS, |_, _, _| Next::After(MS));
    (0..10).for_each(|_| assert_eq!(turn(&mut el, Turn::FULL), NOTHING));
    let before = CountingAllocator::allocations();
    (0..50).for_each(|_| assert_eq!(turn(&mut el, Turn::FULL), NOTHING));
    assert_eq!(CountingAllocator::allocations(), before);
}

pub(super) fn memory_follows_descriptors_and_not_the_set_size(kit: &Kit) {
    alloc::skip_unless_counting();
    let before = CountingAllocator::bytes_in_use();
    let mut el = kit.el();
    el.resize(50_000_000).unwrap();
    for _ in 0..200 {
        let (io, _peer) = ready_socket(&mut el);
        el.on_readable(io, log_word("read")).unwrap();
        assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
        el.remove(io).unwrap();
    }
    let used = CountingAllocator::bytes_in_use() - before;
    assert!(used < 1 << 20, "{used} bytes for one descriptor");
}

pub(super) fn dropping_the_loop_frees_its_memory(kit: &Kit) {
    alloc::skip_unless_counting();
    let create_and_drop = || {
        let mut el = kit.el();
        let (io, _peer) = idle_socket(&mut el);
        el.on_readable(io, log_word("read")).unwrap();
        timer(&mut el, HOUR, "timer");
        add_logging_hooks(&mut el);
        turn(&mut el, NO_WAIT);
    };
    // The first loop may set up something that lasts as long as the process.
    create_and_drop();
    let before = CountingAllocator::bytes_in_use();
    create_and_drop();
    assert_eq!(CountingAllocator::bytes_in_use(), before);
}
