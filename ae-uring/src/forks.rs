//! Noticing a fork, in the child and in the parent.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::{io, mem, process};

use ae_core::backend::Process;

/// The process that made something.
pub(crate) struct Creator(Process, u32);

impl Creator {
    pub(crate) fn current() -> io::Result<Creator> {
        Ok(Creator(Process::current()?, process::id()))
    }

    /// Whether the caller is a forked child of that process.
    pub(crate) fn is_parent(&self) -> bool {
        // Check both: the atfork counter misses `_Fork`, and the pid can repeat in a new namespace.
        !self.0.is_current() || self.1 != process::id()
    }
}

static FORKS: AtomicUsize = AtomicUsize::new(0);

/// Remembers how often the process had forked.
pub(crate) struct Forks(usize);

impl Forks {
    /// If the system has no memory for a fork handler, forks go unnoticed until a later call.
    pub(crate) fn new() -> Forks {
        // Not a `Once`, which a fork could leave locked. Counting a fork twice does no harm.
        static COUNTING: AtomicBool = AtomicBool::new(false);
        extern "C" fn count() {
            FORKS.fetch_add(1, Relaxed);
        }
        // This stays on libc, because nix lacks the call.
        // SAFETY: the handler only touches an atomic.
        if !COUNTING.load(Acquire) && unsafe { libc::pthread_atfork(None, Some(count), None) } == 0
        {
            COUNTING.store(true, Release);
        }
        Forks(FORKS.load(Relaxed))
    }

    /// Whether the process has forked since the last call.
    #[inline]
    pub(crate) fn take_new(&mut self) -> bool {
        let forks = FORKS.load(Relaxed);
        mem::replace(&mut self.0, forks) != forks
    }
}
