//! Noticing in the parent that the process has forked.

use std::mem;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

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
