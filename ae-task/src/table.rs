//! The table of one loop's tasks.

use ae_core::EventLoop;

use crate::TaskId;
use crate::future::{LocalFuture, Outcome};

pub(crate) type Done<S, B> = Box<dyn FnOnce(&mut EventLoop<S, B>, &mut S, Outcome)>;

pub(crate) struct Task<S, B> {
    pub(crate) id: TaskId,
    /// `None` for blocking work, and while the future is being polled.
    pub(crate) future: Option<LocalFuture>,
    /// The pass in which the task was spawned or last polled. It runs only in a later one.
    pub(crate) pass: u64,
    /// Whether a nested turn has found the future woken while it was being polled.
    pub(crate) is_overdue: bool,
    pub(crate) is_lost_in_fork: bool,
    pub(crate) done: Done<S, B>,
}

pub(crate) struct Table<S, B> {
    slots: Vec<Option<Task<S, B>>>,
    free: Vec<usize>,
}

impl<S, B> Default for Table<S, B> {
    fn default() -> Self {
        Table { slots: Vec::new(), free: Vec::new() }
    }
}

impl<S, B> Table<S, B> {
    pub(crate) fn is_empty(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    pub(crate) fn capacity(&self) -> usize {
        self.slots.capacity()
    }

    /// Returns the key for the next [`insert`](Self::insert).
    pub(crate) fn next_id(&self) -> TaskId {
        TaskId::next(self.free.last().copied().unwrap_or(self.slots.len()))
    }

    pub(crate) fn insert(&mut self, task: Task<S, B>) {
        match self.free.pop() {
            Some(slot) => self.slots[slot] = Some(task),
            None => self.slots.push(Some(task)),
        }
    }

    pub(crate) fn get_mut(&mut self, id: TaskId) -> Option<&mut Task<S, B>> {
        self.slots.get_mut(id.slot)?.as_mut().filter(|task| task.id == id)
    }

    pub(crate) fn remove(&mut self, id: TaskId) -> Option<Task<S, B>> {
        let task = self.slots.get_mut(id.slot)?.take_if(|task| task.id == id)?;
        self.free.push(id.slot);
        Some(task)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Task<S, B>> {
        self.slots.iter_mut().flatten()
    }
}
