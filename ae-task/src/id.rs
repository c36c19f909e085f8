//! The key of a task.

use std::sync::atomic::{AtomicU64, Ordering};

/// The key of blocking work or of a future, for [`cancel_task`](crate::Tasks::cancel_task).
///
/// Dropping the key cancels nothing. Once the task has ended the key is stale, and never refers to
/// another task, on this loop or any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId {
    serial: u64,
    pub(crate) slot: usize,
}

impl TaskId {
    /// A key that is greater than every earlier one in this process.
    pub(crate) fn next(slot: usize) -> TaskId {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        TaskId { serial: NEXT.fetch_add(1, Ordering::Relaxed), slot }
    }
}
