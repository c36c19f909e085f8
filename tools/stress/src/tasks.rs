//! Blocking work and futures that finish, panic, are cancelled and are lost in forks.

use std::future::poll_fn;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::{io, panic, thread};

use ae_core::ApiState;
use ae_task::{TaskError, TaskId, Tasks, sleep};

use crate::counts;
use crate::state::{Loop, State};
use crate::turns::turn;

/// How many tasks are pending at a time. A task that ends is replaced while the budget lasts.
const CONCURRENT: usize = 8;
const PLANNED_PANIC: &str = "a planned panic in a task";

pub(crate) fn start<B: ApiState>(
    el: &mut Loop<B>,
    state: &mut State,
    count: usize,
) -> io::Result<()> {
    el.set_max_threads(state.random.within(1..6))?;
    el.set_thread_idle_timeout(state.random.millis(4));
    state.tasks.budget = count;
    refill(el, state)
}

/// Restarts the tasks in a forked child, after `after_fork`. The inherited tasks must fail, and new
/// ones must run.
pub(crate) fn restart_in_child<B: ApiState>(el: &mut Loop<B>, state: &mut State) -> io::Result<()> {
    state.tasks.inherited = state.tasks.spawned;
    start(el, state, 2 * CONCURRENT)
}

pub(crate) fn finish<B: ApiState>(el: &mut Loop<B>, state: &mut State) {
    while !state.tasks.pending.is_empty() {
        turn(el, state);
    }
}

fn refill<B: ApiState>(el: &mut Loop<B>, state: &mut State) -> io::Result<()> {
    while state.tasks.budget > 0 && state.tasks.pending.len() < CONCURRENT {
        let number = state.tasks.spawned;
        let id = spawn(el, state, number)?;
        state.tasks.pending.insert(number, id);
        state.tasks.spawned += 1;
        state.tasks.budget -= 1;
    }
    Ok(())
}

fn spawn<B: ApiState>(el: &mut Loop<B>, state: &mut State, number: usize) -> io::Result<TaskId> {
    let (pause, panics) = (state.random.millis(3), state.injects_panics && state.random.one_in(8));
    let result =
        move || if panics { panic::resume_unwind(Box::new(PLANNED_PANIC)) } else { number };
    let done = move |el: &mut Loop<B>, state: &mut State, result| {
        check(state, number, panics, result);
        cancel_sometimes(el, state);
        refill(el, state).expect("spawn a task");
        state.maybe_panic();
    };
    match state.random.within(0..4) {
        0 => el.spawn_blocking(result, done),
        1 => el.spawn_blocking(move || (thread::sleep(pause), result()).1, done),
        2 => el.spawn(async move { (sleep(pause).await, result()).1 }, done),
        _ => {
            let woken = wake_from_the_pool(el)?;
            el.spawn(async move { (woken.await, result()).1 }, done)
        }
    }
}

/// Returns a future that a thread of the pool completes. Unlike a channel, the future takes no lock
/// when a forked child drops it.
fn wake_from_the_pool<B: ApiState>(
    el: &mut Loop<B>,
) -> io::Result<impl Future<Output = ()> + use<B>> {
    let waiting = Arc::new(Mutex::new(Some(Waker::noop().clone())));
    let shared = Arc::clone(&waiting);
    let wake = move || shared.lock().expect("a poll failed").take().map(Waker::wake);
    el.spawn_blocking(wake, |_, _, _| {})?;
    Ok(poll_fn(move |context| match &mut *waiting.lock().expect("a wake failed") {
        Some(waker) => {
            waker.clone_from(context.waker());
            Poll::Pending
        }
        None => Poll::Ready(()),
    }))
}

fn check(state: &mut State, number: usize, panics: bool, result: Result<usize, TaskError>) {
    state.tasks.pending.remove(&number).expect("a task ended twice, or after it was cancelled");
    if number < state.tasks.inherited {
        assert!(result.is_err_and(|error| error.is_lost_in_fork()), "a task survived a fork");
    } else if panics {
        assert_eq!(result.expect_err("a panic was lost").panic_message(), Some(PLANNED_PANIC));
        counts::TASK_PANICS.add(1);
    } else {
        assert_eq!(result.expect("a task failed"), number, "a result went to the wrong callback");
        counts::TASKS.add(1);
    }
}

fn cancel_sometimes<B: ApiState>(el: &mut Loop<B>, state: &mut State) {
    let chosen = state.random.within(0..4 * CONCURRENT);
    if let Some((&number, &id)) = state.tasks.pending.iter().nth(chosen) {
        state.tasks.pending.remove(&number);
        el.cancel_task(id).expect("cancel a pending task");
        assert!(el.cancel_task(id).is_err(), "a task was cancelled twice");
        counts::TASKS_CANCELLED.add(1);
    }
}
