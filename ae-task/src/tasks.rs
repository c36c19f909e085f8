//! The extension trait that adds task methods to `EventLoop`.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{ApiState, EventLoop};

use crate::pool::Limits;
use crate::scheduler::Scheduler;
use crate::table::Done;
use crate::{LocalHandle, TaskError, TaskId};

mod sealed {
    pub trait Sealed {}
    impl<S, B> Sealed for ae_core::EventLoop<S, B> {}
}

/// Blocking work and futures, as methods of every [`EventLoop`].
///
/// Each task ends in one call of its callback `done`, unless the task is cancelled or the loop is
/// dropped. The loop makes that call among the time events of a turn, and never inside one of these
/// methods. `done` may do anything that a handler may.
/// [`run_until_idle`](EventLoop::run_until_idle) waits for pending tasks, and not for idle threads.
///
/// The first task opens a descriptor, which the loop keeps. Dropping the loop cancels every task, and
/// waits for no thread.
///
/// In a forked child, each task that was pending at the fork ends with an error that
/// [says so](TaskError::is_lost_in_fork), once a turn has run the before-sleep hooks. New tasks run
/// as usual after [`after_fork`](EventLoop::after_fork), and the parent is not affected.
///
/// The trait is sealed, so later versions may add methods.
pub trait Tasks<S, B>: sealed::Sealed {
    /// Runs `work` on one of this loop's threads, and then calls `done` with its result. If `work`
    /// panics, that result is an error.
    ///
    /// Work starts in the order of these calls. Once the [limit](Self::set_max_threads) on threads
    /// is reached, work waits in an unbounded queue. Each thread has a stack of 2 MiB and blocks
    /// signals, and a process that `work` starts inherits that signal mask.
    ///
    /// ```
    /// # use ae_task::Tasks;
    /// # let mut el = ae_auto::EventLoop::<bool>::new()?;
    /// el.spawn_blocking(|| std::fs::metadata("/"), |_, found, result| {
    ///     *found = matches!(result, Ok(Ok(_)));
    /// })?;
    ///
    /// let mut found = false;
    /// el.run_until_idle(&mut found)?;
    /// assert!(found);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the descriptor cannot be opened or watched, or the pool has no thread and the system refuses to
    /// start one. Neither closure is then called. If the pool already has a thread, failing to
    /// start another is no error, and the work waits in the queue.
    fn spawn_blocking<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
        done: impl FnOnce(&mut EventLoop<S, B>, &mut S, Result<T, TaskError>) + 'static,
    ) -> io::Result<TaskId>;

    /// Runs `future` on the loop's own thread, and then calls `done` with its output. If the future
    /// panics, that result is an error.
    ///
    /// The future need not be `Send`, and any thread may wake it. It is polled among the time
    /// events, at most once in a turn, and in the same turn if a handler wakes it. A wake allocates
    /// nothing, and makes a system call only if the loop is asleep or embedded. Futures that need tokio's reactor do not run here.
    ///
    /// ```
    /// # use ae_task::Tasks;
    /// # use std::time::Duration;
    /// # let mut el = ae_auto::EventLoop::<u32>::new()?;
    /// let future = async {
    ///     ae_task::sleep(Duration::from_millis(1)).await;
    ///     42
    /// };
    /// el.spawn(future, |_, answer, result| *answer = result.unwrap())?;
    ///
    /// let mut answer = 0;
    /// el.run_until_idle(&mut answer)?;
    /// assert_eq!(answer, 42);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the descriptor cannot be opened or watched. The future is then dropped without a poll.
    fn spawn<T: 'static>(
        &mut self,
        future: impl Future<Output = T> + 'static,
        done: impl FnOnce(&mut EventLoop<S, B>, &mut S, Result<T, TaskError>) + 'static,
    ) -> io::Result<TaskId>;

    /// A handle through which futures reach the loop and its state, and spawn other futures.
    ///
    /// # Errors
    ///
    /// If the descriptor cannot be opened or watched.
    fn local_handle(&mut self) -> io::Result<LocalHandle<S, B>>;

    /// Cancels a task. Its `done` is dropped without a call, and the loop no longer waits for the
    /// task.
    ///
    /// A future, or work that has not started, is dropped in this call, unless the future cancels
    /// itself. Work that has started keeps
    /// its thread until it returns, and then its result is dropped.
    ///
    /// ```
    /// # use ae_task::Tasks;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// let task = el.spawn(std::future::pending::<()>(), |_, _, _| unreachable!())?;
    /// el.cancel_task(task)?;
    /// assert_eq!(el.cancel_task(task).unwrap_err().kind(), std::io::ErrorKind::NotFound);
    /// # el.run_until_idle(&mut ())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`io::ErrorKind::NotFound`] if the task's `done` has been called, the task was cancelled, or
    /// it belongs to another loop.
    fn cancel_task(&mut self, id: TaskId) -> io::Result<()>;

    /// Sets how many threads may run this loop's blocking work at once. The default is 64.
    ///
    /// Threads start only when there is work for them. If the limit is lowered, the excess threads
    /// exit once they have finished their current work.
    ///
    /// ```
    /// # use ae_task::Tasks;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// el.set_max_threads(std::thread::available_parallelism()?.get())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`io::ErrorKind::InvalidInput`] if `count` is zero.
    fn set_max_threads(&mut self, count: usize) -> io::Result<()>;

    /// Sets how long a thread waits for more work before it ends. The default is 10 seconds.
    ///
    /// ```
    /// # use ae_task::Tasks;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// el.set_thread_idle_timeout(std::time::Duration::from_secs(60));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    fn set_thread_idle_timeout(&mut self, timeout: Duration);
}

impl<S: 'static, B: ApiState> Tasks<S, B> for EventLoop<S, B> {
    fn spawn_blocking<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> T + Send + 'static,
        done: impl FnOnce(&mut Self, &mut S, Result<T, TaskError>) + 'static,
    ) -> io::Result<TaskId> {
        let scheduler = Scheduler::find_or_create(self)?;
        scheduler.spawn_blocking(self, Box::new(|| Box::new(work())), erase(done))
    }

    fn spawn<T: 'static>(
        &mut self,
        future: impl Future<Output = T> + 'static,
        done: impl FnOnce(&mut Self, &mut S, Result<T, TaskError>) + 'static,
    ) -> io::Result<TaskId> {
        let scheduler = Scheduler::find_or_create(self)?;
        scheduler.await_trigger(self, true)?;
        Ok(scheduler.spawn(Box::pin(future), erase(done)))
    }

    fn local_handle(&mut self) -> io::Result<LocalHandle<S, B>> {
        Ok(LocalHandle(Rc::downgrade(&Scheduler::find_or_create(self)?)))
    }

    fn cancel_task(&mut self, id: TaskId) -> io::Result<()> {
        if Scheduler::find(self).cloned().is_some_and(|scheduler| scheduler.cancel(self, id)) {
            return Ok(());
        }
        Err(io::Error::new(
            io::ErrorKind::NotFound,
            "cannot cancel the task: it has ended, was cancelled, or belongs to another loop",
        ))
    }

    fn set_max_threads(&mut self, count: usize) -> io::Result<()> {
        if count == 0 {
            let message = "cannot bound the pool at 0 threads: blocking work needs at least 1";
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        change_limits(self, |old| Limits { max_threads: count, ..old });
        Ok(())
    }

    fn set_thread_idle_timeout(&mut self, timeout: Duration) {
        change_limits(self, |old| Limits { idle_timeout: timeout, ..old });
    }
}

fn change_limits<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    change: impl FnOnce(Limits) -> Limits,
) {
    Limits::of(el).update(change);
    Scheduler::find(el).inspect(|scheduler| scheduler.apply_limits());
}

/// Erases the type of a task's result, so that one table can hold every task.
fn erase<S, B, T: 'static>(
    done: impl FnOnce(&mut EventLoop<S, B>, &mut S, Result<T, TaskError>) + 'static,
) -> Done<S, B> {
    Box::new(|el, state, outcome| {
        let result = outcome.map(|value| *value.downcast().expect("a task returns its own type"));
        done(el, state, result);
    })
}
