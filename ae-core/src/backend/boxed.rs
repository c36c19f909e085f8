//! [`ApiState`] for a boxed trait object, which forwards each call to the backend inside.

use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;

use super::{ApiState, Completions, Fired, Watch};
use crate::{Mask, Time};

/// Lets a loop run on a backend that was picked at run time, through
/// [`EventLoop::with_backend`](crate::EventLoop::with_backend). `create` always fails, because it
/// cannot know which backend to make.
impl ApiState for Box<dyn ApiState> {
    fn create() -> io::Result<Self> {
        let advice = "a boxed backend has no default: pass one to EventLoop::with_backend";
        Err(io::Error::new(io::ErrorKind::Unsupported, advice))
    }

    fn name(&self) -> &'static str {
        (**self).name()
    }

    fn resize(&mut self, set_size: usize) -> io::Result<()> {
        (**self).resize(set_size)
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        // SAFETY: the inner method has the same contract, which the caller upholds.
        unsafe { (**self).add_event(fd, old, new) }
    }

    unsafe fn add_event_again(&mut self, fd: RawFd, new: Mask) -> io::Result<Watch> {
        // SAFETY: the inner method has the same contract, which the caller upholds.
        unsafe { (**self).add_event_again(fd, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        (**self).del_event(fd, old)
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        (**self).poll(timeout, fired)
    }

    fn capacity(&self) -> usize {
        (**self).capacity()
    }

    fn arms_on_polling_thread(&self) -> bool {
        (**self).arms_on_polling_thread()
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        // SAFETY: the inner method has the same contract, which the caller upholds.
        unsafe { (**self).after_fork(watched) }
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        (**self).embed_fd()
    }

    fn completions(&mut self) -> Option<&mut dyn Completions> {
        (**self).completions()
    }

    fn degraded(&self) -> Option<&str> {
        (**self).degraded()
    }

    fn is_simulated(&self) -> bool {
        (**self).is_simulated()
    }

    fn now(&self) -> Time {
        (**self).now()
    }

    fn sleep(&mut self, duration: Duration) {
        (**self).sleep(duration);
    }
}
