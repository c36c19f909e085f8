//! Choosing the connections to close when the loop's memory budget is used up.

use std::collections::BinaryHeap;

use super::connection::Connection;
use crate::Conn;

/// Returns the connections that hold most, largest first, without which the rest hold no more than
/// `budget`. `extra` gives what a connection holds or is about to take beyond its own buffers.
pub(super) fn victims<'a, S: 'a, B: 'a>(
    connections: impl Iterator<Item = &'a Connection<S, B>>,
    budget: usize,
    extra: impl Fn(Conn) -> usize,
) -> Vec<Conn> {
    let live = connections.filter(|connection| !connection.machine.is_closed());
    let held = live.map(|connection| (connection.memory() + extra(connection.key), connection.key));
    let mut holders: BinaryHeap<_> = held.filter(|&(bytes, _)| bytes > 0).collect();
    let mut total: usize = holders.iter().map(|&(bytes, _)| bytes).sum();
    std::iter::from_fn(|| {
        let (bytes, key) = holders.pop().filter(|_| total > budget)?;
        total -= bytes;
        Some(key)
    })
    .collect()
}
