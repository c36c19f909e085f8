//! How results and wakes reach the loop, from any thread.
//!
//! The inbox cannot be a `Handle`. `run_until_idle` waits until every handle is dropped, so it
//! would also wait for cancelled work, for a waker that somebody keeps, and in a forked child for
//! threads that exist only in the parent.

use std::any::Any;
use std::collections::VecDeque;
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ae_core::Trigger;
use ae_core::backend::Process;

use crate::{TaskError, TaskId};

pub(crate) enum Message {
    /// A future asks to be polled.
    Woken(TaskId),
    /// Blocking work has finished.
    Ended(TaskId, Result<Box<dyn Any + Send>, TaskError>),
}

pub(crate) struct Inbox {
    process: Process,
    state: Mutex<State>,
}

struct State {
    /// The trigger is set whenever there are any.
    messages: VecDeque<Message>,
    /// `None` once the inbox is closed.
    trigger: Option<Trigger>,
}

impl Inbox {
    /// Whether this is a forked child. A child must not wait for the lock, which another thread may
    /// have held at the fork.
    pub(crate) fn is_inherited(&self) -> bool {
        !self.process.is_current()
    }

    /// Locks the state. No user code may run under this lock, not even a destructor.
    fn lock(&self) -> MutexGuard<'_, State> {
        debug_assert!(!self.is_inherited());
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues `message`, or drops it if the loop is gone.
    pub(crate) fn send(&self, message: Message) {
        if self.is_inherited() {
            return;
        }
        let state = &mut *self.lock();
        // A parameter is dropped after the locals, so a refused message is dropped without the lock.
        let Some(trigger) = &state.trigger else { return };
        if state.messages.is_empty() {
            trigger.set();
        }
        state.messages.push_back(message);
    }
}

/// The loop's end of the inbox. Dropping it lets go of the trigger's descriptor, even if wakers and
/// threads still hold the inbox.
pub(crate) struct Receiver(pub(crate) Arc<Inbox>);

impl Receiver {
    pub(crate) fn new(process: Process, trigger: Trigger) -> Receiver {
        let state = Mutex::new(State { messages: VecDeque::new(), trigger: Some(trigger) });
        Receiver(Arc::new(Inbox { process, state }))
    }

    /// Makes room for `count` messages, so that a wake does not allocate.
    pub(crate) fn reserve(&self, count: usize) {
        self.0.lock().messages.reserve(count);
    }

    /// Moves every message to the back of `queue`.
    pub(crate) fn take(&self, queue: &mut VecDeque<Message>) {
        queue.append(&mut self.0.lock().messages);
    }

    /// Clears the trigger unless there are messages.
    pub(crate) fn clear_if_empty(&self) {
        let state = self.0.lock();
        state.trigger.as_ref().filter(|_| state.messages.is_empty()).inspect(|one| one.clear());
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if self.0.is_inherited() {
            if let Ok(mut state) = self.0.state.try_lock() {
                state.trigger = None;
            }
            // Leak the inbox: the queued results belong to the parent, and their destructors must
            // not also run in the child.
            return mem::forget(Arc::clone(&self.0));
        }
        let mut state = self.0.lock();
        state.trigger = None;
        let _undelivered = mem::take(&mut state.messages);
        drop(state);
    }
}
