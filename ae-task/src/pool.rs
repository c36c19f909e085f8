//! The threads that run one loop's blocking work.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{io, mem};

use crate::error::catch;
use crate::inbox::{Inbox, Message};
use crate::{TaskId, thread};

pub(crate) type Work = Box<dyn FnOnce() -> Box<dyn Any + Send> + Send>;

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub(crate) max_threads: usize,
    pub(crate) idle_timeout: Duration,
}

impl Limits {
    pub(crate) const DEFAULT: Limits =
        Limits { max_threads: 64, idle_timeout: Duration::from_secs(10) };
}

/// The loop's end of the pool. Dropping it cancels all work and waits for none. In a forked child
/// it may only be dropped.
pub(crate) struct Pool(Arc<Shared>);

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
    inbox: Arc<Inbox>,
}

struct State {
    /// Work that has not started. Keys increase, so the first is the oldest.
    queue: BTreeMap<TaskId, Work>,
    /// Work that is running and has not been cancelled.
    awaited: BTreeSet<TaskId>,
    threads: usize,
    /// How many of the threads are in the user's code.
    busy: usize,
    limits: Limits,
}

impl Pool {
    pub(crate) fn new(inbox: Arc<Inbox>, limits: Limits) -> Pool {
        let (queue, awaited) = Default::default();
        let state = Mutex::new(State { queue, awaited, threads: 0, busy: 0, limits });
        Pool(Arc::new(Shared { state, changed: Condvar::new(), inbox }))
    }

    /// Queues `work`. It fails, and gives the work back, if there is no thread and none can start.
    pub(crate) fn submit(&self, id: TaskId, work: Work) -> Result<(), (io::Error, Option<Work>)> {
        let mut state = self.0.lock();
        state.queue.insert(id, work);
        if let Err(error) = self.start_threads(&mut state)
            && state.threads == 0
        {
            return Err((error, state.queue.remove(&id)));
        }
        let any_idle = state.threads > state.busy;
        drop(state);
        if any_idle {
            self.0.changed.notify_one();
        }
        Ok(())
    }

    /// Returns the work if it had not started. No result for it is sent after this call.
    pub(crate) fn cancel(&self, id: TaskId) -> Option<Work> {
        let mut state = self.0.lock();
        state.awaited.remove(&id);
        state.queue.remove(&id)
    }

    pub(crate) fn set_limits(&self, limits: Limits) {
        let mut state = self.0.lock();
        state.limits = limits;
        // Queued work has at least one thread already, which takes it if no other can start.
        _ = self.start_threads(&mut state);
        self.0.changed.notify_all();
    }

    /// Starts a thread for each piece of work that no idle thread is about to take.
    fn start_threads(&self, state: &mut State) -> io::Result<()> {
        while state.threads < state.limits.max_threads.min(state.busy + state.queue.len()) {
            let shared = Arc::clone(&self.0);
            thread::start(move || shared.serve())?;
            state.threads += 1;
        }
        Ok(())
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        if self.0.inbox.is_inherited() {
            // A thread that the fork left behind may have held the lock, and the work is the parent's.
            return mem::forget(Arc::clone(&self.0));
        }
        let mut state = self.0.lock();
        state.limits.max_threads = 0;
        state.awaited.clear();
        let _unstarted = mem::take(&mut state.queue);
        drop(state);
        self.0.changed.notify_all();
    }
}

impl Shared {
    /// None of the user's code runs under this lock, not even a destructor.
    fn lock(&self) -> MutexGuard<'_, State> {
        debug_assert!(!self.inbox.is_inherited());
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The life of one thread.
    fn serve(&self) {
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
        // A thread that leaves because the bound was lowered may have used up a notification.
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
        state.awaited.insert(id);
        drop(state);
        let result = catch(work);
        let mut state = self.lock();
        if state.awaited.remove(&id) {
            // Send under the lock. Then a result cannot arrive after its cancellation, and work
            // that the callback spawns finds this thread idle.
            _ = self.inbox.send(Message::Ended(id, result), true);
        } else {
            drop(state);
            _ = catch(|| drop(result));
            state = self.lock();
        }
        state.busy -= 1;
        state
    }
}
