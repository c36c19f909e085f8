//! The threads that run one loop's blocking work.

use std::any::Any;
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem};

use ae_core::{ApiState, EventLoop};

use crate::error::catch_panic;
use crate::inbox::{Inbox, Message};
use crate::{TaskId, thread};

pub(crate) type Work = Box<dyn FnOnce() -> Box<dyn Any + Send> + Send>;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) max_threads: usize,
    pub(crate) idle_timeout: Duration,
}

impl Limits {
    /// The loop's limits, which can be set before it has a pool.
    pub(crate) fn of<S, B: ApiState>(el: &mut EventLoop<S, B>) -> Rc<Cell<Limits>> {
        el.extension().cloned().unwrap_or_else(|| {
            let limits = Limits { max_threads: 64, idle_timeout: Duration::from_secs(10) };
            let limits = Rc::new(Cell::new(limits));
            el.set_extension(Rc::clone(&limits));
            limits
        })
    }
}

/// The loop's handle to the pool. Dropping the handle cancels all work, and does not wait for
/// running work. A forked child may only drop the handle.
pub(crate) struct Pool {
    shared: Arc<Shared>,
    pub(crate) limits: Rc<Cell<Limits>>,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    inbox: Arc<Inbox>,
}

struct State {
    /// Work that has not started. Keys increase, so the first is the oldest.
    queue: BTreeMap<TaskId, Work>,
    /// Work that is running and has not been cancelled.
    running_uncancelled: BTreeSet<TaskId>,
    threads: usize,
    /// How many of the threads are in the user's code.
    busy: usize,
    limits: Limits,
}

impl Pool {
    pub(crate) fn new(inbox: Arc<Inbox>, limits: Rc<Cell<Limits>>) -> Pool {
        let (queue, running_uncancelled) = Default::default();
        let state = Mutex::new(State {
            queue,
            running_uncancelled,
            threads: 0,
            busy: 0,
            limits: limits.get(),
        });
        Pool { shared: Arc::new(Shared { state, changed: Condvar::new(), inbox }), limits }
    }

    /// Queues `work`. Fails, and returns the work, if the pool has no thread and cannot start one.
    pub(crate) fn submit(&self, id: TaskId, work: Work) -> Result<(), (io::Error, Option<Work>)> {
        let mut state = self.shared.lock();
        state.queue.insert(id, work);
        if let Err(error) = self.start_threads(&mut state)
            && state.threads == 0
        {
            return Err((error, state.queue.remove(&id)));
        }
        let any_idle = state.threads > state.busy;
        drop(state);
        if any_idle {
            self.shared.changed.notify_one();
        }
        Ok(())
    }

    /// Cancels the work, and returns it if it had not started. No result for `id` is sent after
    /// this call.
    pub(crate) fn cancel(&self, id: TaskId) -> Option<Work> {
        let mut state = self.shared.lock();
        state.running_uncancelled.remove(&id);
        state.queue.remove(&id)
    }

    pub(crate) fn apply_limits(&self) {
        let mut state = self.shared.lock();
        state.limits = self.limits.get();
        // Ignore a failure: if work is queued, the pool already has a thread that will run it.
        _ = self.start_threads(&mut state);
        self.shared.changed.notify_all();
    }

    /// Starts a thread for each piece of work that no idle thread is about to take.
    fn start_threads(&self, state: &mut State) -> io::Result<()> {
        while state.threads < state.limits.max_threads.min(state.busy + state.queue.len()) {
            let shared = Arc::clone(&self.shared);
            thread::start(move || shared.run_worker())?;
            state.threads += 1;
        }
        Ok(())
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.shared.inbox.is_inherited() {
            // Leak the pool in a forked child. Another thread may have held the lock at the fork,
            // and the queued work belongs to the parent.
            return mem::forget(Arc::clone(&self.shared));
        }
        let mut state = self.shared.lock();
        state.limits.max_threads = 0;
        state.running_uncancelled.clear();
        let _unstarted = mem::take(&mut state.queue);
        drop(state);
        self.shared.changed.notify_all();
    }
}

impl Shared {
    /// Locks the state. No user code may run under this lock, not even a destructor.
    fn lock(&self) -> MutexGuard<'_, State> {
        debug_assert!(!self.inbox.is_inherited());
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The body of a worker thread: runs queued work until the idle timeout passes or the pool has
    /// too many threads.
    fn run_worker(&self) {
        let mut state = self.lock();
        let mut idle_since = Instant::now();
        while state.threads <= state.limits.max_threads {
            if let Some((id, work)) = state.queue.pop_first() {
                state = self.run(state, id, work);
                idle_since = Instant::now();
                continue;
            }
            let left = state.limits.idle_timeout.saturating_sub(idle_since.elapsed());
            if left.is_zero() {
                break;
            }
            (state, _) =
                self.changed.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner);
        }
        state.threads -= 1;
        // A thread that exits because `max_threads` was lowered may have consumed the notification
        // for queued work, so notify another thread.
        if !state.queue.is_empty() {
            self.changed.notify_one();
        }
    }

    /// Runs `work` with the lock released.
    fn run<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        id: TaskId,
        work: Work,
    ) -> MutexGuard<'a, State> {
        state.busy += 1;
        state.running_uncancelled.insert(id);
        drop(state);
        let result = catch_panic(work);
        let mut state = self.lock();
        if state.running_uncancelled.remove(&id) {
            // Send while holding the pool's lock. That way a result cannot arrive after its
            // cancellation, and work that the callback spawns finds this thread idle.
            self.inbox.send(Message::Ended(id, result));
        } else {
            drop(state);
            _ = catch_panic(|| drop(result));
            state = self.lock();
        }
        state.busy -= 1;
        state
    }
}
