//! Why a task has no result.

use std::any::Any;
use std::panic::{self, AssertUnwindSafe};
use std::{fmt, io, mem};

/// Why a task has no result: it panicked, or it was lost in a fork. `?` converts it to an
/// [`io::Error`].
#[derive(Clone, Debug)]
pub struct TaskError(Cause);

#[derive(Clone, Debug)]
enum Cause {
    Panic(Option<String>),
    Fork,
}

impl TaskError {
    pub(crate) const LOST_IN_FORK: TaskError = TaskError(Cause::Fork);

    /// Whether the work or the future panicked.
    ///
    /// ```
    /// # use ae_task::Tasks;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// el.spawn(async { panic!() }, |_, _, result| assert!(result.unwrap_err().is_panic()))?;
    /// # el.run_until_idle(&mut ())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn is_panic(&self) -> bool {
        matches!(self.0, Cause::Panic(_))
    }

    /// The message of the panic, or `None` if there was no panic or its payload was not a string.
    ///
    /// ```
    /// # use ae_task::Tasks;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// el.spawn_blocking(|| panic!("no disk"), |_, _, result| {
    ///     assert_eq!(result.unwrap_err().panic_message(), Some("no disk"));
    /// })?;
    /// # el.run_until_idle(&mut ())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn panic_message(&self) -> Option<&str> {
        match &self.0 {
            Cause::Panic(message) => message.as_deref(),
            Cause::Fork => None,
        }
    }

    /// Whether this is a forked child, and the task was pending at the fork. The task goes on in
    /// the parent.
    ///
    /// ```
    /// # use ae_task::Tasks;
    /// # let mut el = ae_auto::EventLoop::<()>::new()?;
    /// el.spawn_blocking(|| 6 * 7, |_, _, result| match result {
    ///     Err(error) if error.is_lost_in_fork() => println!("the parent has the answer"),
    ///     result => println!("{result:?}"),
    /// })?;
    /// # el.run_until_idle(&mut ())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn is_lost_in_fork(&self) -> bool {
        matches!(self.0, Cause::Fork)
    }
}

impl fmt::Display for TaskError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Cause::Panic(Some(message)) => write!(f, "the task panicked: {message}"),
            Cause::Panic(None) => f.write_str("the task panicked"),
            Cause::Fork => f.write_str(
                "the task was lost in a fork: it stays with the parent, so spawn it again if the \
                 child needs it",
            ),
        }
    }
}

impl std::error::Error for TaskError {}

impl From<TaskError> for io::Error {
    fn from(error: TaskError) -> io::Error {
        io::Error::other(error)
    }
}

/// Calls the user's code, and turns its panic into an error. This never unwinds.
pub(crate) fn catch_panic<T>(call: impl FnOnce() -> T) -> Result<T, TaskError> {
    panic::catch_unwind(AssertUnwindSafe(call)).map_err(|payload| {
        let message = message_of(&*payload);
        // The payload's destructor is user code too, and may panic in turn. That second payload is
        // safe to drop only if it is a message.
        if let Err(second) = panic::catch_unwind(AssertUnwindSafe(|| drop(payload)))
            && message_of(&*second).is_none()
        {
            mem::forget(second);
        }
        TaskError(Cause::Panic(message))
    })
}

fn message_of(payload: &dyn Any) -> Option<String> {
    let literal = payload.downcast_ref::<&str>().map(|&text| text.to_owned());
    literal.or_else(|| payload.downcast_ref::<String>().cloned())
}
