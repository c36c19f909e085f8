//! Owning a queue's descriptor, which a forked child does not inherit.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use ae_core::backend::Process;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::sys::{self, Kevent};

/// A kqueue descriptor. In a forked child its number is free for any other file, so the child
/// neither uses nor closes the number.
#[derive(Debug)]
pub(super) struct Queue {
    fd: RawFd,
    maker: Process,
}

impl Queue {
    pub(super) fn new() -> io::Result<Queue> {
        let maker = Process::current()?;
        let queue = Queue { fd: sys::kqueue()?, maker };
        // A daemon's `dup2` may overwrite the number of a closed standard stream, so create another
        // queue while this queue occupies the low number. `above_stdio` would not do: it duplicates
        // the descriptor, and libkqueue knows a queue only by its original number.
        if queue.fd <= 2 {
            return Queue::new();
        }
        // Setting the flag late does not race with another thread's fork and exec, because a child
        // does not inherit the queue.
        fcntl(queue.fd()?, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        Ok(queue)
    }

    #[inline]
    pub(super) fn is_lost_to_fork(&self) -> bool {
        !self.maker.is_current()
    }

    #[inline]
    pub(super) fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        if self.is_lost_to_fork() {
            let advice = "a kqueue does not survive fork: call after_fork in the child";
            return Err(io::Error::other(advice));
        }
        // SAFETY: in the process that created it, the queue stays open until `self` is dropped.
        Ok(unsafe { BorrowedFd::borrow_raw(self.fd) })
    }

    #[inline]
    pub(super) fn kevent(
        &self,
        changes: &[Kevent],
        events: &mut [Kevent],
        timeout: Option<Duration>,
    ) -> io::Result<usize> {
        sys::kevent(self.fd()?.as_raw_fd(), changes, events, timeout)
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        if self.maker.is_current_with_pid() {
            // SAFETY: this process created the queue, and the descriptor is not used after the
            // drop.
            unsafe { sys::close(self.fd) };
        }
    }
}
