//! Owning a queue's descriptor, which a forked child does not inherit.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use ae_core::backend::Process;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::sys::{self, Kevent};

/// In a child the number is free for any other file, so there it is neither used nor closed.
#[derive(Debug)]
pub(super) struct Queue {
    fd: RawFd,
    maker: Process,
}

impl Queue {
    pub(super) fn new() -> io::Result<Queue> {
        let maker = Process::current()?;
        let queue = Queue { fd: sys::kqueue()?, maker };
        // The number of a closed standard stream will be taken back by a daemon's `dup2`. This queue
        // holds it while the next is made. `above_stdio` would duplicate the descriptor, and
        // libkqueue knows a queue only by its first number.
        if queue.fd <= 2 {
            return Queue::new();
        }
        // There is no race with another thread's fork and exec, as a fork leaves the queue behind.
        fcntl(queue.fd()?, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        Ok(queue)
    }

    #[inline]
    pub(super) fn is_lost(&self) -> bool {
        !self.maker.is_current()
    }

    #[inline]
    pub(super) fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        if self.is_lost() {
            let advice = "a kqueue does not survive fork: call after_fork in the child";
            return Err(io::Error::other(advice));
        }
        // SAFETY: a queue that is not lost stays open until `self` is dropped.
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
            // SAFETY: this process made the queue, and this is its last use.
            unsafe { sys::close(self.fd) };
        }
    }
}
