//! The connections of one loop, by key.

use std::rc::Rc;

use super::connection::Connection;
use super::relay::Link;
use crate::Conn;

/// A connection keeps its slot until `on_close` has returned.
pub(super) struct Table<S, B> {
    slots: Vec<Option<Rc<Connection<S, B>>>>,
    free: Vec<u32>,
    /// By slot, and only as long as the relayed connections need.
    links: Vec<Option<Link>>,
}

impl<S, B> Default for Table<S, B> {
    fn default() -> Self {
        Table { slots: Vec::new(), free: Vec::new(), links: Vec::new() }
    }
}

impl<S, B> Table<S, B> {
    /// The key for the connection that is [inserted](Self::insert) next.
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

    /// The connections that have not closed.
    pub(super) fn unfinished(&self) -> Vec<Rc<Connection<S, B>>> {
        self.slots.iter().flatten().filter(|one| !one.machine().has_finished()).cloned().collect()
    }

    /// The table is empty by then if `on_close` has dropped the loop.
    pub(super) fn remove(&mut self, key: Conn) {
        if self.slots.get_mut(key.slot()).and_then(Option::take).is_some() {
            self.links.get_mut(key.slot()).map(Option::take);
            self.free.push(key.slot() as u32);
        }
    }

    pub(super) fn link(&self, key: Conn) -> Option<Link> {
        *self.links.get(key.slot())?
    }

    pub(super) fn set_link(&mut self, key: Conn, link: Link) {
        self.links.resize(self.links.len().max(key.slot() + 1), None);
        self.links[key.slot()] = Some(link);
    }
}
