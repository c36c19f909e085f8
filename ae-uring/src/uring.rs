//! The backend's state, and its implementations of `ApiState` and `Completions`. `requests.rs`
//! turns that state into io_uring requests.

use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;
use std::{fmt, io, mem};

use ae_core::backend::Process;
use ae_core::backend::{Completions, Fired, Watch};
use ae_core::{ApiState, Mask, Time};

use crate::buffers::Buffers;
use crate::inner_epoll::InnerEpoll;
use crate::ring::Ring;
use crate::setup::explain;
use crate::streams::Streams;
use crate::sys::{is_listener, is_stream_socket, thread_serial};
use crate::wait_batcher::WaitBatcher;
use crate::{Builder, memlock};

/// How many more rounds a poll may take after its timeout has expired. Readiness that existed in
/// time can take a few rounds to show, as when a hang-up moves a socket to the inner epoll set.
const LATE_ROUNDS: u32 = 8;

/// The backend's state for one descriptor number.
#[derive(Clone, Copy, Default)]
pub(crate) struct Slot {
    /// The directions that the loop is interested in.
    pub(crate) wanted: Mask,
    /// The descriptor's pending requests: those whose last completion has not been reaped.
    pub(crate) armed: Mask,
    /// The requests in `armed` that are being cancelled.
    pub(crate) cancelled: Mask,
    /// Whether the descriptor is in `Uring::changed`.
    pub(crate) in_changed: bool,
    /// Whether the inner epoll set watches the descriptor, in place of poll requests.
    pub(crate) in_epoll: bool,
    /// Whether the descriptor uses completion I/O, so that `Uring::streams` reads and writes it.
    pub(crate) attached: bool,
}

impl Slot {
    /// Lists `fd` in `changed`, once, so that the next round updates the descriptor's requests.
    #[inline]
    pub(crate) fn mark_changed(&mut self, fd: RawFd, changed: &mut Vec<RawFd>) {
        if !mem::replace(&mut self.in_changed, true) {
            changed.push(fd);
        }
    }
}

/// The io_uring backend. One system call submits the poll requests, the changes of interest and the
/// small sends of attached sockets, and then waits.
pub struct Uring {
    /// `None` once the system has refused a new ring. `fallback.rs` then does the polling.
    pub(crate) ring: Option<Ring>,
    settings: Builder,
    creator: Process,
    /// The thread that made the pending requests. Only a movable backend keeps track of it.
    polling_thread: Option<u64>,
    pub(crate) inner_epoll: InnerEpoll,
    /// The state of completion I/O, which is created when the first socket is attached.
    pub(crate) streams: Option<Streams>,
    /// Indexed by descriptor.
    pub(crate) slots: Vec<Slot>,
    /// Descriptors whose requests may not match their interest.
    pub(crate) changed: Vec<RawFd>,
    /// How many completions the cancellations in flight will still post: one for each cancel
    /// request, and one for its target. These completions must not end a sleep.
    pub(crate) pending_cancels: u32,
    /// The feature that the backend has had to give up, and why, for `ApiState::degraded`.
    degraded: Option<String>,
}

impl Uring {
    /// Starts from the default settings.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn new(mut settings: Builder) -> io::Result<Uring> {
        let ring = memlock::retry(settings.queue_bytes(), || Ring::new(&settings));
        let (ring, inner_epoll) = (ring.map_err(explain)?, InnerEpoll::new()?);
        // Completion I/O relies on `DEFER_TASKRUN`, with which the kernel touches buffers only
        // during this thread's calls. `Builder::probe` sets that flag together with
        // `SINGLE_ISSUER`.
        if settings.movable || !ring.queues.params().is_setup_single_issuer() {
            settings.receive_buffers = 0;
        }
        if !ring.queues.params().is_feature_min_timeout() {
            settings.gather = Duration::ZERO;
        }
        let (ring, slots, changed) = (Some(ring), Vec::new(), Vec::new());
        let creator = Process::current()?;
        Ok(Uring {
            ring,
            settings,
            creator,
            polling_thread: None,
            inner_epoll,
            streams: None,
            slots,
            changed,
            pending_cancels: 0,
            degraded: None,
        })
    }

    #[inline]
    pub(crate) fn ring(&mut self) -> &mut Ring {
        self.ring.as_mut().expect("requests are made only while there is a ring")
    }

    fn register_buffers(&self, ring: &Ring) -> io::Result<Buffers> {
        let count = self.settings.receive_buffers;
        let bytes = self.settings.queue_bytes() + Buffers::locked_bytes(count);
        memlock::retry(bytes, || Buffers::register(&ring.queues, count))
    }

    /// Creates a ring for a forked child, with receive buffers if any socket has been attached.
    fn ring_for_child(&self) -> io::Result<(Ring, Option<Buffers>)> {
        let ring = memlock::retry(self.settings.queue_bytes(), || Ring::new(&self.settings))?;
        let buffers = self.streams.as_ref().map(|_| self.register_buffers(&ring)).transpose()?;
        Ok((ring, buffers))
    }

    #[inline]
    pub(crate) fn mark_changed(&mut self, fd: RawFd) {
        self.slots[fd as usize].mark_changed(fd, &mut self.changed);
    }

    #[inline]
    pub(crate) fn streams(&mut self) -> &mut Streams {
        self.streams.as_mut().expect("an attached socket has made the streams")
    }

    /// Like [`streams`](Self::streams), but fails with `EBADF` unless `fd` is attached.
    #[inline]
    fn streams_if_attached(&mut self, fd: RawFd) -> io::Result<&mut Streams> {
        match self.slots.get(fd as usize) {
            Some(slot) if slot.attached => Ok(self.streams()),
            _ => Err(io::Error::from_raw_os_error(libc::EBADF)),
        }
    }

    fn slot(&mut self, fd: RawFd) -> &mut Slot {
        if fd as usize >= self.slots.len() {
            self.slots.resize(fd as usize + 1, Slot::default());
        }
        &mut self.slots[fd as usize]
    }

    pub(crate) fn remove_from_epoll(&mut self, fd: RawFd) -> io::Result<()> {
        if self.slots[fd as usize].in_epoll {
            self.inner_epoll.remove(fd)?;
            self.slots[fd as usize].in_epoll = false;
        }
        Ok(())
    }

    /// Runs `call`. If the kernel says that the ring belongs to another thread (`EEXIST`), a
    /// movable backend replaces the ring and runs `call` again. With `share`, the new ring and all
    /// later ones accept requests from every thread.
    #[inline]
    fn with_usable_ring<T>(
        &mut self,
        share: bool,
        mut call: impl FnMut(&mut Self) -> io::Result<T>,
    ) -> io::Result<T> {
        match call(self) {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) && self.settings.movable => {
                self.settings.shared |= share;
                // Do not wait for locked memory with `memlock::retry`, because timers may be due.
                self.replace_ring(Ring::new(&self.settings));
                call(self)
            }
            result => result,
        }
    }

    /// Cancels the requests that another thread made on a shared ring, so that this poll makes them
    /// again. The kernel would complete them on the other thread, which is too late for a poll that
    /// does not wait.
    fn take_over_requests(&mut self) -> io::Result<()> {
        let thread = thread_serial();
        let is_shared = |ring: &Ring| !ring.queues.params().is_setup_single_issuer();
        if self.polling_thread.is_some_and(|other| other != thread)
            && self.ring.as_ref().is_some_and(is_shared)
        {
            self.disarm_inner_epoll()?;
            self.disarm(0..self.slots.len() as RawFd)?;
        }
        self.polling_thread = Some(thread);
        Ok(())
    }

    /// Switches to the new `ring`, on which the next poll arms every descriptor again. If `ring` is
    /// an error, switches to the epoll fallback.
    fn replace_ring(&mut self, ring: io::Result<Ring>) {
        (self.ring, self.degraded) = match ring.map_err(explain) {
            Ok(ring) => (Some(ring), None),
            Err(why) => (None, Some(format!("the loop got no new ring, and uses epoll: {why}"))),
        };
        (self.pending_cancels, self.inner_epoll.armed) = (0, false);
        for (fd, slot) in (0..).zip(&mut self.slots) {
            (slot.armed, slot.cancelled) = (Mask::NONE, Mask::NONE);
            slot.mark_changed(fd, &mut self.changed);
        }
    }

    /// Cancels every descriptor's requests and waits for them, because closing a ring releases the
    /// requests and their files only some milliseconds later. Does nothing in a forked child, where
    /// the requests belong to the parent and point into the parent's memory.
    fn cancel_all_requests(&mut self) -> io::Result<()> {
        if !self.creator.is_current_with_pid() {
            Ok(())
        } else {
            self.disarm(0..self.slots.len() as RawFd)
        }
    }
}

impl ApiState for Uring {
    fn create() -> io::Result<Uring> {
        Uring::builder().build()
    }

    fn name(&self) -> &'static str {
        "uring"
    }

    #[inline]
    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        match self.slots.get(fd as usize).copied().unwrap_or_default() {
            Slot { attached: true, .. } => {}
            Slot { in_epoll: true, .. } => self.inner_epoll.watch(fd, new)?,
            _ if old.is_empty() && is_listener(fd)? => {
                self.inner_epoll.watch(fd, new)?;
                self.slot(fd).in_epoll = true;
            }
            _ => {}
        }
        self.slot(fd).wanted = new;
        self.mark_changed(fd);
        Ok(Watch::Polled)
    }

    /// Skips the system call that checks for a listener.
    #[inline]
    unsafe fn add_event_again(&mut self, fd: RawFd, new: Mask) -> io::Result<Watch> {
        self.slot(fd).wanted = new;
        self.mark_changed(fd);
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        let Some(slot) = self.slots.get(fd as usize) else { return Ok(()) };
        // A handler usually deletes the descriptor that has just fired. Its one-shot poll is over,
        // so the deletion takes no system call.
        if !slot.armed.is_empty() {
            // A thread that deletes from another thread's loop is likely to do so again, so ask for
            // a shared ring.
            self.with_usable_ring(true, |uring| uring.disarm([fd]))?;
        }
        self.remove_from_epoll(fd)?;
        self.slots[fd as usize].wanted = Mask::NONE;
        self.mark_changed(fd);
        Ok(())
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        if self.settings.movable {
            self.take_over_requests()?;
        }
        let deadline = timeout.filter(|timeout| !timeout.is_zero()).map(|t| Time::now() + t);
        let (mut left, mut late_rounds) = (timeout, 0);
        // Some completions are not readiness. Take another round after those, so that they do not
        // cut the sleep short.
        while self.with_usable_ring(false, |uring| uring.poll_round(left, fired))?
            && fired.is_empty()
        {
            late_rounds += u32::from(left == Some(Duration::ZERO));
            if late_rounds > LATE_ROUNDS {
                // Leave the eventfd readable, so that an outer loop polls this backend again.
                return Ok(());
            }
            left = deadline.map(|deadline| deadline - Time::now()).or(left);
        }
        if let Some(ring) = self.ring.as_mut().filter(|_| fired.is_empty()) {
            ring.drain_eventfd();
        }
        Ok(())
    }

    fn arms_on_polling_thread(&self) -> bool {
        true
    }

    unsafe fn after_fork(&mut self, _watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let (creator, mut inner_epoll) = (Process::current()?, self.inner_epoll.rebuilt()?);
        // Without a ring, the inner epoll set watched attached sockets for reading too. Take them
        // out, and let the next poll decide which of them belong there.
        for (fd, _) in (0..).zip(&self.slots).filter(|(_, slot)| slot.attached && slot.in_epoll) {
            inner_epoll.remove(fd)?;
        }
        self.cancel_all_requests()?;
        // Close the old ring before creating the new one. That frees a descriptor, and also the
        // ring's locked memory if the parent has closed its copy.
        (self.ring, self.inner_epoll, self.creator) = (None, inner_epoll, creator);
        self.slots.iter_mut().for_each(|slot| slot.in_epoll &= !slot.attached);
        let ring = self.ring_for_child().map(|(ring, buffers)| {
            if let Some(buffers) = buffers {
                self.streams().replace_buffers(buffers);
            }
            ring
        });
        self.replace_ring(ring);
        Ok(())
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        if self.settings.movable {
            let why = "a movable ring cannot be watched, because a move replaces it";
            return Err(io::Error::new(io::ErrorKind::Unsupported, why));
        }
        match &self.ring {
            Some(ring) => ring.eventfd(),
            None => self.inner_epoll.embed_fd(),
        }
    }

    #[inline]
    fn completions(&mut self) -> Option<&mut dyn Completions> {
        if self.settings.receive_buffers > 0 { Some(self) } else { None }
    }

    fn degraded(&self) -> Option<&str> {
        self.degraded.as_deref()
    }
}

impl Completions for Uring {
    unsafe fn attach(&mut self, fd: RawFd) -> bool {
        // Accept only stream sockets: a receive would fail on a pipe, and truncate a datagram.
        // SAFETY: the caller promises that the descriptor is open.
        let is_stream = is_stream_socket(unsafe { BorrowedFd::borrow_raw(fd) });
        if !is_stream || self.settings.receive_buffers == 0 {
            return false;
        }
        let Some(ring) = self.ring.as_ref().filter(|_| self.degraded.is_none()) else {
            return false;
        };
        if self.streams.is_none() {
            match self.register_buffers(ring) {
                Ok(buffers) => {
                    self.streams =
                        Some(Streams::new(buffers, WaitBatcher::new(self.settings.gather)));
                }
                Err(why) => {
                    self.degraded =
                        Some(format!("the loop has no completion I/O: {}", explain(why)));
                    return false;
                }
            }
        }
        self.streams().attach(fd);
        self.slot(fd).attached = true;
        true
    }

    fn detach(&mut self, fd: RawFd) -> io::Result<()> {
        self.streams_if_attached(fd)?;
        self.disarm([fd])?;
        self.remove_from_epoll(fd)?;
        self.streams().detach(fd);
        self.slots[fd as usize].attached = false;
        Ok(())
    }

    fn read(&mut self, fd: RawFd, buffer: &mut [u8]) -> io::Result<usize> {
        let receiving = self.slots.get(fd as usize).is_some_and(|slot| slot.armed.is_readable());
        self.streams_if_attached(fd)?.read(fd, receiving, buffer)
    }

    fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize> {
        self.streams_if_attached(fd)?.write(fd, data)
    }

    fn flush(&mut self, fd: RawFd) -> io::Result<()> {
        self.streams_if_attached(fd)?.flush(fd)
    }

    fn allow_plain_read(&mut self, fd: RawFd) -> bool {
        let receiving = self.slots.get(fd as usize).is_some_and(|slot| slot.armed.is_readable());
        self.streams_if_attached(fd).is_ok_and(|streams| streams.allow_plain_read(fd, receiving))
    }

    fn take_unsent(&mut self, fd: RawFd) -> io::Result<Vec<u8>> {
        self.streams_if_attached(fd)?.take_unsent(fd)
    }

    fn unread(&self, fd: RawFd) -> usize {
        self.streams.as_ref().map_or(0, |streams| streams.unread(fd))
    }

    fn unsent(&self, fd: RawFd) -> usize {
        self.streams.as_ref().map_or(0, |streams| streams.unsent(fd))
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        let all_cancelled = self.cancel_all_requests().is_ok();
        if let Some(streams) = self.streams.as_ref().filter(|_| self.creator.is_current_with_pid())
        {
            streams.reset_truncated_streams();
        }
        if !all_cancelled {
            // Leak the buffers and the outbox, because pending requests may still point into them.
            mem::forget(self.streams.take());
        }
    }
}

impl fmt::Debug for Uring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Uring")
            .field("fd", &self.ring.as_ref().map(Ring::fd))
            .field("degraded", &self.degraded)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
