//! Telling a forked child from its parent, without a system call.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::{io, process};

static GENERATION: AtomicUsize = AtomicUsize::new(1);

/// Remembers a process, for whatever a forked child must not use or close.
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

    /// False in a child that was forked since. This makes no system call. It relies on
    /// `pthread_atfork`, so it misses a fork that runs no handlers, such as `_Fork`.
    #[inline]
    pub fn is_current(self) -> bool {
        self.generation == generation()
    }

    /// Like [`is_current`](Self::is_current), but it misses no fork, at the price of a `getpid`. Ask
    /// this before closing or cancelling something that a child shares with its parent.
    ///
    /// ```
    /// assert!(ae_core::backend::Process::current()?.is_current_with_pid());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn is_current_with_pid(self) -> bool {
        // Check both: the atfork counter misses `_Fork`, and the pid can repeat in a new pid namespace.
        self.is_current() && self.pid == process::id()
    }
}

/// A number that is greater in a child than in its parent, once [`count_forks`] was called. Never
/// zero.
#[inline]
pub(crate) fn generation() -> usize {
    GENERATION.load(Ordering::Relaxed)
}

pub(crate) fn count_forks() -> io::Result<()> {
    // Not a `Once`, which a fork could leave locked. Counting a fork twice does no harm.
    static COUNTING: AtomicBool = AtomicBool::new(false);
    extern "C" fn in_child() {
        GENERATION.fetch_add(1, Ordering::Relaxed);
    }
    if !COUNTING.load(Ordering::Acquire) {
        // There is no `pthread_atfork` in nix.
        // SAFETY: the handler only touches an atomic, which is safe after a fork.
        match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
            0 => COUNTING.store(true, Ordering::Release),
            errno => return Err(io::Error::from_raw_os_error(errno)),
        }
    }
    Ok(())
}
