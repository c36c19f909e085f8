//! Noticing in the parent that the process has forked.

use std::mem;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

static FORKS: AtomicUsize = AtomicUsize::new(0);

/// Remembers how often the process had forked.
pub(crate) struct ForkDetector(usize);

impl ForkDetector {
    /// Installs the fork handler if necessary. If the system has no memory for the handler, forks
    /// go unnoticed until a later call of `new` succeeds.
    pub(crate) fn new() -> ForkDetector {
        // A `Once` would not do, because a fork could leave it locked. Racing threads may install
        // the handler twice, but counting a fork twice does no harm.
        static COUNTING: AtomicBool = AtomicBool::new(false);
        extern "C" fn count() {
            FORKS.fetch_add(1, Relaxed);
        }
        // Call libc directly, because nix lacks `pthread_atfork`.
        // SAFETY: the handler only touches an atomic.
        if !COUNTING.load(Acquire) && unsafe { libc::pthread_atfork(None, Some(count), None) } == 0
        {
            COUNTING.store(true, Release);
        }
        ForkDetector(FORKS.load(Relaxed))
    }

    /// Whether the process has forked since the last call.
    #[inline]
    pub(crate) fn forked_since_last_call(&mut self) -> bool {
        let forks = FORKS.load(Relaxed);
        mem::replace(&mut self.0, forks) != forks
    }
}
