//! The contract between the loop and a multiplexer.
//!
//! A backend holds system calls and nothing else. Handlers, their order, timers, batching and stale
//! events are the loop's business. `ae-testkit` checks a backend against every rule here.

use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;

use crate::{Mask, Time};

/// The longest timeout that a backend is given. macOS refuses much longer ones, and this one fits
/// the milliseconds of a C `int`.
pub const MAX_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// A multiplexer. `Drop` takes the place of `aeApiFree`.
///
/// # What every backend promises
///
/// - A call that fails changes nothing.
/// - Its own descriptors are close-on-exec.
/// - Dropping it releases everything, without a `del_event` for what is still watched. Dropping it
///   in a forked child does not affect the parent.
///
/// # What the loop promises
///
/// - A mask holds only [`Mask::READABLE`] and [`Mask::WRITABLE`].
/// - `old` is the last mask that the backend accepted for the descriptor, or empty.
/// - A descriptor is at least zero and below [`capacity`](Self::capacity).
/// - A method that a later version adds has a default.
///
/// # Errors
///
/// A method returns the system's error. The loop adds what it was doing, and on which descriptor.
#[doc(alias = "aeApiState")]
pub trait ApiState: 'static {
    /// Makes a backend that watches nothing.
    #[doc(alias = "aeApiCreate")]
    fn create() -> io::Result<Self>
    where
        Self: Sized;

    /// The multiplexer's name, such as `"epoll"`.
    #[doc(alias = "aeApiName")]
    fn name(&self) -> &'static str;

    /// Hears that every descriptor will be below `set_size` from now on.
    ///
    /// Memory must follow the descriptors in use, so most backends have nothing to do here.
    #[doc(alias = "aeApiResize")]
    fn resize(&mut self, set_size: usize) -> io::Result<()> {
        let _ = set_size;
        Ok(())
    }

    /// Watches `fd` for `new`, which is not empty, in place of `old`.
    ///
    /// When `old` is empty this starts the watch, and a descriptor that cannot be watched must be
    /// refused now. Any other change may be put off until the next [`poll`](Self::poll).
    ///
    /// # Safety
    ///
    /// `fd` must stay open until [`del_event`](Self::del_event) or the backend's drop.
    #[doc(alias = "aeApiAddEvent")]
    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch>;

    /// Stops watching `fd`. On return the kernel holds nothing of it, because a close may follow.
    ///
    /// C programs close descriptors before they delete them. That is not an error.
    #[doc(alias = "aeApiDelEvent")]
    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()>;

    /// Waits until a descriptor is ready, and puts each ready one in `fired`, once.
    ///
    /// - Readiness is level-triggered: what is still ready is reported again by the next call.
    /// - An error or a hang-up is readiness in both directions.
    /// - With nothing ready, the wait lasts for no less than `timeout`, which is at most
    ///   [`MAX_WAIT`], or without limit for `None`.
    /// - With a zero timeout, everything that was ready before the call is reported.
    /// - A signal ends the wait. Return `Ok` or [`io::ErrorKind::Interrupted`].
    #[doc(alias = "aeApiPoll")]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()>;

    /// One more than the highest descriptor that this backend can ever watch.
    fn capacity(&self) -> usize {
        usize::MAX
    }

    /// Replaces, in a forked child, whatever is shared with the parent, and watches `watched`.
    ///
    /// The default suits a backend that keeps nothing in the kernel between polls.
    ///
    /// # Safety
    ///
    /// As for [`add_event`](Self::add_event), for each of `watched`.
    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let _ = watched;
        Ok(())
    }

    /// A descriptor that another loop can watch. After a poll that reported nothing, it becomes
    /// readable as soon as the next poll would report something.
    fn embed_fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Completion I/O, if the backend has it.
    fn completions(&mut self) -> Option<&mut dyn Completions> {
        None
    }

    /// The clock that timers run on. It never goes back.
    fn now(&self) -> Time {
        Time::now()
    }

    /// Lets `duration` pass on that clock whatever is ready, unless a signal comes. Only a turn
    /// without file events sleeps this way.
    fn sleep(&mut self, duration: Duration) {
        // SAFETY: the request is a valid timespec, and the remainder may be null.
        unsafe { libc::nanosleep(&timespec(duration), std::ptr::null_mut()) };
    }
}

/// Reading and writing stream sockets without a system call for each message.
///
/// A backend that has attached a socket must go on offering this from [`ApiState::completions`].
///
/// An attached socket still looks like a non-blocking one. The backend receives ahead while the
/// socket is watched for reading, and `read` hands that out. `write` takes a copy, which the next
/// poll sends. So the backend owns every buffer that the kernel sees, and readiness keeps its
/// meaning: readable while `read` has a result, and writable once everything written has reached
/// the socket and there is room for more.
pub trait Completions {
    /// Takes over the reads and writes of a connected, non-blocking stream socket that is not being
    /// watched. Returns `false` if it cannot, and the caller uses plain system calls.
    ///
    /// # Safety
    ///
    /// `fd` must stay open until [`detach`](Self::detach) or the backend's drop.
    unsafe fn attach(&mut self, fd: RawFd) -> bool;

    /// Gives up a socket that is no longer watched, after which the kernel holds nothing of it.
    /// What was received and not read is dropped, and so is what the socket has no room for.
    fn detach(&mut self, fd: RawFd) -> io::Result<()>;

    /// As a non-blocking read.
    fn read(&mut self, fd: RawFd, buffer: &mut [u8]) -> io::Result<usize>;

    /// As a non-blocking write. It never raises `SIGPIPE`, and a later call may get its error.
    fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize>;

    /// Fails with [`io::ErrorKind::WouldBlock`] until everything written has reached the socket.
    fn flush(&mut self, fd: RawFd) -> io::Result<()>;
}

/// How a backend took a descriptor that it was asked to start watching.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Watch {
    /// [`ApiState::poll`] will report it.
    Polled,
    /// The multiplexer has no use for it, as with a regular file. The backend keeps nothing and is
    /// told no more about it. The loop treats it as ready in every turn.
    AlwaysReady,
}

/// The ready descriptors of one poll.
#[derive(Debug, Default)]
#[doc(alias = "aeFiredEvent")]
pub struct Fired {
    events: Vec<(RawFd, Mask)>,
    /// Where `merge` last put each descriptor. An entry counts only if `events` agrees with it, so
    /// this never needs clearing.
    positions: Vec<u32>,
}

impl Fired {
    /// An empty batch.
    pub fn new() -> Fired {
        Fired::default()
    }

    /// Reports a descriptor that is not in the batch yet.
    #[inline]
    pub fn push(&mut self, fd: RawFd, ready: Mask) {
        self.events.push((fd, ready));
    }

    /// Reports a descriptor, or adds directions to an earlier `merge` of it, in constant time. This
    /// is for multiplexers that deliver the directions apart.
    ///
    /// # Panics
    ///
    /// If `fd` is negative.
    #[inline]
    pub fn merge(&mut self, fd: RawFd, ready: Mask) {
        let index = usize::try_from(fd).expect("a fired descriptor is not negative");
        if index >= self.positions.len() {
            self.positions.resize(index + 1, 0);
        }
        match self.events.get_mut(self.positions[index] as usize) {
            Some((earlier, mask)) if *earlier == fd => *mask |= ready,
            _ => {
                self.positions[index] = self.events.len() as u32;
                self.events.push((fd, ready));
            }
        }
    }

    /// The descriptors and their directions, in the order reported.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (RawFd, Mask)> {
        self.events.iter().copied()
    }

    /// How many descriptors were reported.
    #[inline]
    pub fn len(&self) -> usize {
        self.events.len()
    }

    /// Whether none was.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    /// Empties the batch and keeps its memory.
    #[inline]
    pub fn clear(&mut self) {
        self.events.clear();
    }
}

/// [`push`](Fired::push) for each item.
impl Extend<(RawFd, Mask)> for Fired {
    #[inline]
    fn extend<I: IntoIterator<Item = (RawFd, Mask)>>(&mut self, events: I) {
        self.events.extend(events);
    }
}

/// A timeout for system calls that count milliseconds: rounded up, so that the wait is never short,
/// at most [`MAX_WAIT`], and -1 for no limit.
///
/// ```
/// use ae_core::backend::timeout_millis;
/// use std::time::Duration;
///
/// assert_eq!(timeout_millis(Some(Duration::from_micros(1))), 1);
/// assert_eq!(timeout_millis(None), -1);
/// ```
pub fn timeout_millis(timeout: Option<Duration>) -> i32 {
    timeout.map_or(-1, |t| t.min(MAX_WAIT).as_nanos().div_ceil(1_000_000) as i32)
}

#[inline]
pub(crate) fn timespec(duration: Duration) -> libc::timespec {
    // SAFETY: a timespec is integers, with padding on some targets, so zeroes are valid.
    let mut spec: libc::timespec = unsafe { std::mem::zeroed() };
    spec.tv_sec = duration.min(MAX_WAIT).as_secs() as _;
    spec.tv_nsec = duration.subsec_nanos() as _;
    spec
}

/// Lets a loop run on a backend that was picked at run time, through
/// [`EventLoop::with_backend`](crate::EventLoop::with_backend). `create` has nothing to pick from,
/// and fails.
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
        // SAFETY: the caller's promise is passed on.
        unsafe { (**self).add_event(fd, old, new) }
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

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        // SAFETY: the caller's promise is passed on.
        unsafe { (**self).after_fork(watched) }
    }

    fn embed_fd(&self) -> Option<BorrowedFd<'_>> {
        (**self).embed_fd()
    }

    fn completions(&mut self) -> Option<&mut dyn Completions> {
        (**self).completions()
    }

    fn now(&self) -> Time {
        (**self).now()
    }

    fn sleep(&mut self, duration: Duration) {
        (**self).sleep(duration);
    }
}
