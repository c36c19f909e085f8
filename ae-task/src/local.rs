//! How a future reaches its loop.

use std::rc::{Rc, Weak};
use std::{fmt, io};

use ae_core::{ApiState, EventLoop};

use crate::TaskId;
use crate::scheduler::Scheduler;

/// Lets a future use its loop. It comes from [`Tasks::local_handle`](crate::Tasks::local_handle),
/// stays on the loop's thread, and keeps nothing alive.
///
/// ```
/// use ae_task::Tasks;
///
/// let mut el = ae_auto::EventLoop::<u32>::new()?;
/// let handle = el.local_handle()?;
/// handle.clone().spawn(async move {
///     _ = handle.with(|_el, visits| *visits += 1);
/// })?;
///
/// let mut visits = 0;
/// el.run_until_idle(&mut visits)?;
/// assert_eq!(visits, 1);
/// # Ok::<(), std::io::Error>(())
/// ```
pub struct LocalHandle<S, B>(pub(crate) Weak<Scheduler<S, B>>);

impl<S: 'static, B: ApiState> LocalHandle<S, B> {
    /// Calls `closure` at once with the loop and its state, and returns its result. It may do anything
    /// that a handler may.
    ///
    /// # Errors
    ///
    /// Unless this loop is polling one of its futures and the caller is that future. A closure that
    /// has the loop already cannot get it a second time.
    pub fn with<T>(
        &self,
        closure: impl FnOnce(&mut EventLoop<S, B>, &mut S) -> T,
    ) -> io::Result<T> {
        self.scheduler()?.loan.borrow(closure).ok_or_else(|| {
            io::Error::other("cannot reach the loop: only a future that it is polling can do so")
        })
    }

    /// Like [`Tasks::spawn`](crate::Tasks::spawn), for code that does not have the loop, such as a
    /// future or a destructor. There is no callback, so a panic is only printed.
    ///
    /// # Errors
    ///
    /// If the loop is gone. The future is then dropped without a poll.
    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) -> io::Result<TaskId> {
        Ok(self.scheduler()?.spawn(Box::pin(future), Box::new(|_, _, _| {})))
    }

    fn scheduler(&self) -> io::Result<Rc<Scheduler<S, B>>> {
        self.0.upgrade().ok_or_else(|| {
            io::Error::new(io::ErrorKind::NotConnected, "cannot reach the loop: it was dropped")
        })
    }
}

impl<S, B> Clone for LocalHandle<S, B> {
    fn clone(&self) -> Self {
        LocalHandle(self.0.clone())
    }
}

impl<S, B> fmt::Debug for LocalHandle<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalHandle").finish_non_exhaustive()
    }
}
