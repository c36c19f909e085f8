//! Telling a forked child from its parent, without a system call.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::{io, process};

static GENERATION: AtomicUsize = AtomicUsize::new(1);
static CHILDREN: AtomicUsize = AtomicUsize::new(0);

/// Identifies the process that created a resource, so that a forked child can avoid using or
/// closing the resource.
///
/// ```
/// let maker = ae_core::backend::Process::current()?;
/// assert!(maker.is_current());
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Process {
    generation: usize,
    pid: u32,
}

impl Process {
    /// This process.
    ///
    /// # Errors
    ///
    /// If the system has no memory for a fork handler.
    pub fn current() -> io::Result<Process> {
        count_forks().map(|()| Process { generation: generation(), pid: process::id() })
    }

    /// Whether the caller is still this process, and not a child that was forked from it since. The
    /// check makes no system call. It relies on `pthread_atfork`, so it misses a fork that runs no
    /// handlers, such as `_Fork`.
    #[inline]
    pub fn is_current(self) -> bool {
        self.generation == generation()
    }

    /// Like [`is_current`](Self::is_current), but detects every fork, at the cost of a `getpid`.
    /// Use this check before closing or cancelling something that a child shares with its parent.
    ///
    /// ```
    /// assert!(ae_core::backend::Process::current()?.is_current_with_pid());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn is_current_with_pid(self) -> bool {
        // Check both: the atfork counter misses `_Fork`, and the pid can repeat in a new pid
        // namespace.
        self.is_current() && self.pid == process::id()
    }

    /// A number that grows in the parent whenever it forks, once [`current`](Self::current) has been
    /// called. Like [`is_current`](Self::is_current), it misses a fork that runs no handlers.
    #[inline]
    pub fn fork_count() -> usize {
        CHILDREN.load(Ordering::Relaxed)
    }
}

/// The fork generation: a counter that is greater in a child than in its parent, provided that
/// [`count_forks`] was called before the fork. It is never zero.
#[inline]
pub(crate) fn generation() -> usize {
    GENERATION.load(Ordering::Relaxed)
}

/// Registers the `pthread_atfork` handlers that count each fork, in the parent and in the child.
pub(crate) fn count_forks() -> io::Result<()> {
    // A fork could leave a `Once` locked, so this is a plain flag. Racing threads may each register
    // the handler, but counting a fork twice does no harm.
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    extern "C" fn in_parent() {
        CHILDREN.fetch_add(1, Ordering::Relaxed);
    }
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Ordering::Relaxed);
    }
    if !REGISTERED.load(Ordering::Acquire) {
        // There is no `pthread_atfork` in nix.
        // SAFETY: each handler only touches an atomic, which is safe after a fork.
        match unsafe { libc::pthread_atfork(None, Some(in_parent), Some(in_child)) } {
            0 => REGISTERED.store(true, Ordering::Release),
            errno => return Err(io::Error::from_raw_os_error(errno)),
        }
    }
    Ok(())
}
