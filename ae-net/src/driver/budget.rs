//! Keeping the connections of a loop within its memory budget.

use std::collections::BinaryHeap;

use ae_core::{ApiState, EventLoop};

use super::registry::Registry;
use crate::Conn;
use crate::machine::Call;

/// By how much the connections may pass the budget in the middle of a turn, where the block of one read
/// and one reply are often about to be freed.
const SLACK: usize = 1 << 20;
/// By how much more they may pass it while a long message moves to a larger block.
const MOVING_SLACK: usize = 8 << 20;

/// Makes room for the `bytes` that the connection `key` is about to take.
#[inline]
pub(crate) fn make_room<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    key: Conn,
    bytes: usize,
) {
    if let Some(budget) = registry.pool.budget.get()
        && registry.pool.in_use().saturating_add(bytes) > budget.saturating_add(SLACK)
    {
        evict(registry, el, budget, Some((key, bytes)));
    }
}

#[inline]
pub(super) fn make_room_to_read<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    key: Conn,
) {
    if registry.pool.budget.get().is_some() {
        let wanted = registry.peek(key, |one| one.machine.memory_for_read()).unwrap_or(0);
        make_room(registry, el, key, wanted.saturating_sub(MOVING_SLACK));
    }
}

/// Holds the connections to the budget exactly, as at the end of a turn.
#[inline]
pub(super) fn enforce<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
) {
    if let Some(budget) =
        registry.pool.budget.get().filter(|&budget| registry.pool.in_use() > budget)
    {
        evict(registry, el, budget, None);
    }
}

/// Closes the connections that hold most, until the rest hold no more than `budget`.
#[cold]
fn evict<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
    budget: usize,
    wanted: Option<(Conn, usize)>,
) {
    tighten(registry, el);
    let offered =
        registry.offered_block.borrow().as_ref().map(|(key, block)| (*key, block.capacity()));
    let mut holders: BinaryHeap<_> = registry.survey(|connection| {
        let more = offered.into_iter().chain(wanted).filter(|more| more.0 == connection.key);
        let bytes = connection.memory() + more.map(|more| more.1).sum::<usize>();
        (bytes > 0).then_some((bytes, connection.key))
    });
    let mut total: usize = holders.iter().map(|&(bytes, _)| bytes).sum();
    while let Some((bytes, key)) = holders.pop().filter(|_| total > budget) {
        total -= bytes;
        registry.with(el, key, |connection, _| connection.machine.handle_call(Call::Evict));
    }
}

/// Moves kept input that has been left in too large a block to one of its own size.
pub(super) fn tighten<S: 'static, B: ApiState>(
    registry: &Registry<S, B>,
    el: &mut EventLoop<S, B>,
) {
    if registry.pool.take_loose_block() {
        let holders: Vec<_> = registry.survey(|one| (one.memory() > 0).then_some(one.key));
        holders.into_iter().for_each(|key| _ = registry.with(el, key, |one, _| one.tighten()));
    }
}
