//! The threads that run one loop's blocking work.

use std::any::Any;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem};

use ae_core::{ApiState, EventLoop};

use crate::error::catch_panic;
use crate::inbox::Inbox;
use crate::{TaskError, TaskId, thread};

pub(crate) type Work = Box<dyn FnOnce() -> Box<dyn Any + Send> + Send>;

type Returned = Result<Box<dyn Any + Send>, TaskError>;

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
    /// Work that has started and has not been cancelled, with its result once it has one.
    started: BTreeMap<TaskId, Option<Returned>>,
    threads: usize,
    /// How many of the threads are in the user's code.
    busy: usize,
    /// Whether an idle thread is on its way to the queue. It notifies the next if it leaves work there.
    is_notified: bool,
    limits: Limits,
}

impl Pool {
    pub(crate) fn new(inbox: Arc<Inbox>, limits: Rc<Cell<Limits>>) -> Pool {
        let (queue, started) = Default::default();
        let state = Mutex::new(State {
            queue,
            started,
            threads: 0,
            busy: 0,
            is_notified: false,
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
        self.shared.unlock_and_notify(state);
        Ok(())
    }

    /// Takes the work out of the pool. Returns it if it has not started, and its result if it has ended.
    pub(crate) fn take(&self, id: TaskId) -> (Option<Work>, Option<Returned>) {
        let mut state = self.shared.lock();
        (state.queue.remove(&id), state.started.remove(&id).flatten())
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
        let _cancelled = (mem::take(&mut state.queue), mem::take(&mut state.started));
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

    /// Has an idle thread look at the queue, if there is work and none is about to.
    fn unlock_and_notify(&self, mut state: MutexGuard<'_, State>) {
        let is_needed = !state.queue.is_empty() && state.threads > state.busy && !state.is_notified;
        state.is_notified |= is_needed;
        drop(state);
        if is_needed {
            self.changed.notify_one();
        }
    }

    /// The body of a worker thread: runs queued work until the idle timeout passes or the pool has
    /// too many threads.
    fn run_worker(&self) {
        let mut state = self.lock();
        let mut idle_since = Instant::now();
        state.is_notified = false;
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
            state.is_notified = false;
        }
        state.threads -= 1;
        // A thread that exits because `max_threads` was lowered may have consumed the notification
        // for queued work, so notify another thread.
        self.unlock_and_notify(state);
    }

    /// Runs `work` with the lock released.
    fn run<'a>(
        &'a self,
        mut state: MutexGuard<'a, State>,
        id: TaskId,
        work: Work,
    ) -> MutexGuard<'a, State> {
        state.busy += 1;
        state.started.insert(id, None);
        self.unlock_and_notify(state);
        let result = catch_panic(work);
        let mut state = self.lock();
        if let Some(slot) = state.started.get_mut(&id) {
            // Send while holding the pool's lock, so that work that the callback spawns finds this
            // thread idle.
            *slot = Some(result);
            self.inbox.send(id);
        } else {
            drop(state);
            _ = catch_panic(|| drop(result));
            state = self.lock();
        }
        state.busy -= 1;
        state
    }
}
