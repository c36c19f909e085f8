//! The connections of one loop, by key.

use std::rc::Rc;

use super::connection::Connection;
use super::relay::RelayState;
use crate::Conn;

/// A connection keeps its slot until `on_close` has returned.
pub(super) struct Table<S, B> {
    slots: Vec<Option<Rc<Connection<S, B>>>>,
    free: Vec<u32>,
    /// The state of each relayed connection, by slot. It grows only as far as those slots reach.
    relay_states: Vec<Option<RelayState>>,
}

impl<S, B> Default for Table<S, B> {
    fn default() -> Self {
        Table { slots: Vec::new(), free: Vec::new(), relay_states: Vec::new() }
    }
}

impl<S, B> Table<S, B> {
    /// Makes the key for the connection that is [inserted](Self::insert) next.
    pub(super) fn next_key(&self) -> Conn {
        Conn::new(self.free.last().copied().unwrap_or(self.slots.len() as u32))
    }

    pub(super) fn insert(&mut self, connection: Rc<Connection<S, B>>) {
        if self.free.pop().is_none() {
            self.slots.push(None);
        }
        let slot = &mut self.slots[connection.key.slot()];
        debug_assert!(slot.is_none());
        *slot = Some(connection);
    }

    #[inline]
    pub(super) fn get(&self, key: Conn) -> Option<Rc<Connection<S, B>>> {
        self.slots.get(key.slot())?.clone().filter(|found| found.key == key)
    }

    /// Returns the connections that have not closed.
    pub(super) fn unfinished(&self) -> Vec<Rc<Connection<S, B>>> {
        self.slots.iter().flatten().filter(|one| !one.machine().has_finished()).cloned().collect()
    }

    /// Frees the slot of `key`. The slot may be gone, because `on_close` may have dropped the loop,
    /// which empties the table.
    pub(super) fn remove(&mut self, key: Conn) {
        if self.slots.get_mut(key.slot()).and_then(Option::take).is_some() {
            self.relay_states.get_mut(key.slot()).map(Option::take);
            self.free.push(key.slot() as u32);
        }
    }

    pub(super) fn relay_state(&self, key: Conn) -> Option<RelayState> {
        *self.relay_states.get(key.slot())?
    }

    pub(super) fn set_relay_state(&mut self, key: Conn, relay_state: RelayState) {
        self.relay_states.resize(self.relay_states.len().max(key.slot() + 1), None);
        self.relay_states[key.slot()] = Some(relay_state);
    }
}
