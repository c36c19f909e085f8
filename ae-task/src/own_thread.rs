//! Blocking work on a thread of its own.

use std::io;
use std::sync::{Arc, Mutex};

use crate::error::catch_panic;
use crate::scheduler::with_context;
use crate::{TaskError, thread};

/// Starts `work` on a new thread, and returns a future of its result. If `work` panics, that result
/// is an error.
///
/// This is for work that may hang, and so must neither wait for a loop's pool nor take a place in it.
/// The thread is like those of [`spawn_blocking`](crate::Tasks::spawn_blocking), but only the caller
/// bounds how many there are. Dropping the future neither stops the work nor waits for it. A forked
/// child does not have the thread, so there the future may never be ready.
///
/// ```
/// # use ae_task::Tasks;
/// # let mut el = ae_auto::EventLoop::<bool>::new()?;
/// let thread = ae_task::spawn_thread(|| std::fs::metadata("/").is_ok())?;
/// el.spawn(thread, |_, found, result| *found = matches!(result, Ok(Ok(true))))?;
///
/// let mut found = false;
/// el.run_until_idle(&mut found)?;
/// assert!(found);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
///
/// If the system refuses to start the thread. `work` is then dropped without a call.
pub fn spawn_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<impl Future<Output = Result<T, TaskError>> + Send + 'static> {
    // The empty task only signals the end. It does not hold the work, because `async-task` would skip
    // the work once the future is dropped, and would abort if the result's destructor panicked.
    let (signal_end, ended) = async_task::spawn(async {}, |_| {});
    let result = Arc::new(Mutex::new(None));
    let for_thread = Arc::clone(&result);
    thread::start(move || {
        let outcome = catch_panic(work);
        *for_thread.lock().expect("nothing panics under the lock") = Some(outcome);
        _ = catch_panic(|| drop(for_thread));
        _ = catch_panic(|| signal_end.run());
    })
    .map_err(|error| with_context("start a thread for blocking work", error))?;
    Ok(async move {
        // The thread has released the lock by the end, so a forked child never waits for it.
        ended.await;
        let outcome = result.lock().expect("nothing panics under the lock").take();
        outcome.expect("the result is stored before the end")
    })
}
