//! The keys, their deadlines, and a journal of what has changed.

use std::collections::{BTreeSet, HashMap};
use std::mem;
use std::rc::Rc;
use std::time::{SystemTime, UNIX_EPOCH};

use bytes::Bytes;

use crate::resp;

/// Milliseconds since 1970. Unlike the loop's clock, this means the same after a restart.
pub(crate) type Millis = i64;

pub(crate) fn now() -> Millis {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |time| time.as_millis() as Millis)
}

pub(crate) struct Entry {
    /// The value, which replies that are still queued may share.
    pub(crate) value: Bytes,
    pub(crate) deadline: Option<Millis>,
}

#[derive(Default)]
pub(crate) struct Store {
    entries: HashMap<Rc<[u8]>, Entry>,
    deadlines: BTreeSet<(Millis, Rc<[u8]>)>,
    /// The records that have yet to be written to the log, if there is a log. They give outcomes
    /// and absolute times (`INCR` becomes `SET key 8 PXAT …`), so it does not matter when they are
    /// replayed.
    pub(crate) journal: Option<Vec<u8>>,
}

impl Store {
    /// How many keys there are, and how many of them have a deadline.
    pub(crate) fn counts(&self) -> (usize, usize) {
        (self.entries.len(), self.deadlines.len())
    }

    /// Looks a key up, and deletes it if it has expired.
    pub(crate) fn get(&mut self, key: &[u8], now: Millis) -> Option<&Entry> {
        // Check the earliest deadline first. Usually no key has expired, and `key` is then hashed
        // only once.
        let any_due = self.deadlines.first().is_some_and(|&(deadline, _)| deadline <= now);
        if any_due && self.entries.get(key)?.deadline.is_some_and(|deadline| deadline <= now) {
            self.delete(key);
        }
        self.entries.get(key)
    }

    pub(crate) fn set(&mut self, key: &[u8], value: &[u8], deadline: Option<Millis>) {
        match deadline {
            Some(at) => self.record(&[b"SET", key, value, b"PXAT", at.to_string().as_bytes()]),
            None => self.record(&[b"SET", key, value]),
        }
        if let Some(entry) = self.entries.get_mut(key)
            && entry.deadline == deadline
        {
            entry.value = overwrite(mem::take(&mut entry.value), value);
            return;
        }
        let (key, value) = match self.take(key) {
            Some((key, entry)) => (key, overwrite(entry.value, value)),
            None => (key.into(), Bytes::copy_from_slice(value)),
        };
        self.put(key, Entry { value, deadline });
    }

    pub(crate) fn set_deadline(&mut self, key: &[u8], deadline: Millis) {
        if let Some((key, entry)) = self.take(key) {
            self.record(&[b"PEXPIREAT", &key, deadline.to_string().as_bytes()]);
            self.put(key, Entry { deadline: Some(deadline), ..entry });
        }
    }

    pub(crate) fn delete(&mut self, key: &[u8]) {
        if self.take(key).is_some() {
            self.record(&[b"DEL", key]);
        }
    }

    /// Deletes up to `limit` expired keys, and returns whether more may be left.
    pub(crate) fn expire(&mut self, now: Millis, limit: usize) -> bool {
        for _ in 0..limit {
            match self.deadlines.first() {
                Some((deadline, key)) if *deadline <= now => self.delete(&Rc::clone(key)),
                _ => return false,
            }
        }
        true
    }

    fn put(&mut self, key: Rc<[u8]>, entry: Entry) {
        if let Some(deadline) = entry.deadline {
            self.deadlines.insert((deadline, Rc::clone(&key)));
        }
        self.entries.insert(key, entry);
    }

    fn take(&mut self, key: &[u8]) -> Option<(Rc<[u8]>, Entry)> {
        let (key, entry) = self.entries.remove_entry(key)?;
        if let Some(deadline) = entry.deadline {
            self.deadlines.remove(&(deadline, Rc::clone(&key)));
        }
        Some((key, entry))
    }

    fn record(&mut self, command: &[&[u8]]) {
        if let Some(journal) = &mut self.journal {
            resp::array(journal, command);
        }
    }
}

/// Copies `new` into the allocation of `old`, if no reply shares that allocation and at most a
/// fifth of it would be wasted. An allocator gives large blocks back to the system, so a fresh
/// block costs a page fault per page.
fn overwrite(old: Bytes, new: &[u8]) -> Bytes {
    let fitting = new.len()..=new.len() + new.len() / 4;
    let Some(mut buffer) = old.try_into_mut().ok().filter(|old| fitting.contains(&old.capacity()))
    else {
        return Bytes::copy_from_slice(new);
    };
    buffer.clear();
    buffer.extend_from_slice(new);
    buffer.freeze()
}
