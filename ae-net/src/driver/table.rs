//! Values by key. Every access checks the key's serial, so a stale key reaches nothing.

use crate::Conn;

pub(super) trait Keyed {
    fn key(&self) -> Conn;
}

pub(super) struct Table<T> {
    slots: Vec<Option<Box<T>>>,
    free: Vec<u32>,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Table { slots: Vec::new(), free: Vec::new() }
    }
}

impl<T> Table<T> {
    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().flat_map(Option::as_deref)
    }
}

impl<T: Keyed> Table<T> {
    pub(super) fn insert(&mut self, new: impl FnOnce(Conn) -> T) -> Conn {
        let key = Conn::new(self.free.pop().unwrap_or(self.slots.len() as u32));
        self.slots.resize_with(self.slots.len().max(key.slot() + 1), || None);
        self.slots[key.slot()] = Some(Box::new(new(key)));
        key
    }

    #[inline]
    pub(super) fn get(&self, key: Conn) -> Option<&T> {
        self.slots.get(key.slot())?.as_deref().filter(|value| value.key() == key)
    }

    #[inline]
    pub(super) fn get_mut(&mut self, key: Conn) -> Option<&mut T> {
        self.slots.get_mut(key.slot())?.as_deref_mut().filter(|value| value.key() == key)
    }

    pub(super) fn remove(&mut self, key: Conn) {
        if self.get(key).is_some() {
            self.slots[key.slot()] = None;
            self.free.push(key.slot() as u32);
        }
    }
}
