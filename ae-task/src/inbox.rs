//! How any thread tells the loop that a future is woken, or that blocking work has ended.
//!
//! The inbox cannot be a `Handle`. `run_until_idle` waits until every handle is dropped, so it
//! would also wait for cancelled work, for a waker that somebody keeps, and in a forked child for
//! threads that exist only in the parent.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ae_core::Trigger;
use ae_core::backend::Process;

use crate::TaskId;

pub(crate) struct Inbox {
    process: Process,
    state: Mutex<State>,
}

struct State {
    /// The trigger is set whenever there are any.
    ready: VecDeque<TaskId>,
    /// `None` once the inbox is closed.
    trigger: Option<Trigger>,
}

impl Inbox {
    /// Whether this is a forked child. A child must not wait for the lock, which another thread may
    /// have held at the fork.
    #[inline]
    pub(crate) fn is_inherited(&self) -> bool {
        !self.process.is_current()
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        debug_assert!(!self.is_inherited());
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues a task, unless the loop is gone.
    pub(crate) fn send(&self, id: TaskId) {
        if self.is_inherited() {
            return;
        }
        let state = &mut *self.lock();
        let Some(trigger) = &state.trigger else { return };
        if state.ready.is_empty() {
            trigger.set();
        }
        state.ready.push_back(id);
    }
}

/// The loop's end of the inbox. Dropping it lets go of the trigger's descriptor, even if wakers and
/// threads still hold the inbox.
pub(crate) struct Receiver(pub(crate) Arc<Inbox>);

impl Receiver {
    pub(crate) fn new(process: Process, trigger: Trigger) -> Receiver {
        let state = Mutex::new(State { ready: VecDeque::new(), trigger: Some(trigger) });
        Receiver(Arc::new(Inbox { process, state }))
    }

    /// Makes room for `count` tasks, so that a wake does not allocate.
    pub(crate) fn reserve(&self, count: usize) {
        self.0.lock().ready.reserve(count);
    }

    /// Moves every task to the back of `queue`.
    pub(crate) fn take(&self, queue: &mut VecDeque<TaskId>) {
        queue.append(&mut self.0.lock().ready);
    }

    /// Clears the trigger unless a task is queued.
    pub(crate) fn clear_if_empty(&self) {
        let state = self.0.lock();
        state.trigger.as_ref().filter(|_| state.ready.is_empty()).inspect(|one| one.clear());
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if !self.0.is_inherited() {
            self.0.lock().trigger = None;
        } else if let Ok(mut state) = self.0.state.try_lock() {
            state.trigger = None;
        } else {
            // A thread of the parent was in the middle of a change, so the state must not be dropped.
            std::mem::forget(Arc::clone(&self.0));
        }
    }
}
