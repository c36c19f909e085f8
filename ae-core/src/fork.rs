//! Telling a forked child from its parent, without a system call.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

static GENERATION: AtomicUsize = AtomicUsize::new(1);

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
        // SAFETY: the handler only touches an atomic, which is safe after a fork.
        match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
            0 => COUNTING.store(true, Ordering::Release),
            errno => return Err(io::Error::from_raw_os_error(errno)),
        }
    }
    Ok(())
}
