//! The backend as the loop sees it. `requests.rs` turns its state into requests.

use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;
use std::{fmt, io, mem};

use ae_core::backend::Process;
use ae_core::backend::{Completions, Fired, Watch};
use ae_core::{ApiState, Mask, Time};

use crate::buffers::Buffers;
use crate::crowd::Crowd;
use crate::parked::Parked;
use crate::ring::Ring;
use crate::setup::explain;
use crate::streams::Streams;
use crate::sys::{is_listener, is_stream_socket, thread_serial};
use crate::{Builder, memlock};

/// How many more rounds a poll takes once its time is up. Readiness that was there in time can take
/// a few to show, as when a hang-up moves a socket to the inner epoll set.
const LATE_ROUNDS: u32 = 8;

#[derive(Clone, Copy, Default)]
pub(crate) struct Slot {
    pub(crate) wanted: Mask,
    /// The requests whose last completion has not been taken.
    pub(crate) armed: Mask,
    /// Those among them that are being cancelled.
    pub(crate) cancelled: Mask,
    /// Whether the descriptor is in `Uring::changed`.
    pub(crate) queued: bool,
    /// Whether the inner epoll set watches it, in place of poll requests.
    pub(crate) parked: bool,
    /// Whether `Uring::streams` does its reads and writes.
    pub(crate) attached: bool,
}

impl Slot {
    #[inline]
    pub(crate) fn queue(&mut self, fd: RawFd, changed: &mut Vec<RawFd>) {
        if !mem::replace(&mut self.queued, true) {
            changed.push(fd);
        }
    }
}

/// The io_uring backend. All arming, all changes of interest, the small sends of attached sockets
/// and the wait are one system call.
pub struct Uring {
    /// `None` once the system has refused a replacement. `fallback.rs` then does the polling.
    pub(crate) ring: Option<Ring>,
    settings: Builder,
    creator: Process,
    /// The thread that made the pending requests. Only a movable backend keeps track of it.
    polling_thread: Option<u64>,
    pub(crate) parked: Parked,
    /// Made with the first attached socket.
    pub(crate) streams: Option<Streams>,
    /// Indexed by descriptor.
    pub(crate) slots: Vec<Slot>,
    /// Descriptors whose requests may not match their interest.
    pub(crate) changed: Vec<RawFd>,
    /// Completions that cancelling will bring. They are no reason to wake.
    pub(crate) owed: u32,
    /// What has been given up, and why.
    degraded: Option<String>,
}

impl Uring {
    /// Starts from the default settings.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn new(mut settings: Builder) -> io::Result<Uring> {
        let ring = memlock::retry(settings.queue_bytes(), || Ring::new(&settings));
        let (ring, parked) = (ring.map_err(explain)?, Parked::new()?);
        // Completion I/O relies on a kernel that touches buffers only during this thread's calls.
        // The ring is a single issuer's exactly when it defers its work so.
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
            parked,
            streams: None,
            slots,
            changed,
            owed: 0,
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

    /// A ring for a forked child, with buffers if any socket has been attached.
    fn ring_for_child(&self) -> io::Result<(Ring, Option<Buffers>)> {
        let ring = memlock::retry(self.settings.queue_bytes(), || Ring::new(&self.settings))?;
        let buffers = self.streams.as_ref().map(|_| self.register_buffers(&ring)).transpose()?;
        Ok((ring, buffers))
    }

    #[inline]
    pub(crate) fn queue(&mut self, fd: RawFd) {
        self.slots[fd as usize].queue(fd, &mut self.changed);
    }

    #[inline]
    pub(crate) fn streams(&mut self) -> &mut Streams {
        self.streams.as_mut().expect("an attached socket has made the streams")
    }

    /// [`streams`](Self::streams), for a socket that a caller claims is attached.
    #[inline]
    fn streams_of(&mut self, fd: RawFd) -> io::Result<&mut Streams> {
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

    pub(crate) fn unpark(&mut self, fd: RawFd) -> io::Result<()> {
        if self.slots[fd as usize].parked {
            self.parked.remove(fd)?;
            self.slots[fd as usize].parked = false;
        }
        Ok(())
    }

    /// Runs `call`, on a new ring if the kernel says that this one is another thread's. With `share`,
    /// that ring and all later ones serve every thread.
    #[inline]
    fn on_this_thread<T>(
        &mut self,
        share: bool,
        mut call: impl FnMut(&mut Self) -> io::Result<T>,
    ) -> io::Result<T> {
        match call(self) {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) && self.settings.movable => {
                self.settings.shared |= share;
                // This does not wait for locked memory, because timers may be due.
                self.adopt(Ring::new(&self.settings));
                call(self)
            }
            result => result,
        }
    }

    /// Ends the requests that another thread made on a shared ring, for this poll to make again. The
    /// kernel would complete them on that thread, too late for a poll that does not wait.
    fn take_over_requests(&mut self) -> io::Result<()> {
        let thread = thread_serial();
        let is_shared = |ring: &Ring| !ring.queues.params().is_setup_single_issuer();
        if self.polling_thread.is_some_and(|other| other != thread)
            && self.ring.as_ref().is_some_and(is_shared)
        {
            self.disarm_parked()?;
            self.disarm(0..self.slots.len() as RawFd)?;
        }
        self.polling_thread = Some(thread);
        Ok(())
    }

    /// Switches to a ring with no requests, for the next poll to fill, or to epoll if there is none.
    fn adopt(&mut self, ring: io::Result<Ring>) {
        (self.ring, self.degraded) = match ring.map_err(explain) {
            Ok(ring) => (Some(ring), None),
            Err(why) => (None, Some(format!("the loop got no new ring, and uses epoll: {why}"))),
        };
        (self.owed, self.parked.armed) = (0, false);
        for (fd, slot) in (0..).zip(&mut self.slots) {
            (slot.armed, slot.cancelled) = (Mask::NONE, Mask::NONE);
            slot.queue(fd, &mut self.changed);
        }
    }

    /// Ends every request, because closing a ring frees them, and their files, only some
    /// milliseconds later. A forked child's requests are its parent's, in the parent's memory.
    fn come_to_rest(&mut self) -> io::Result<()> {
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
            Slot { parked: true, .. } => self.parked.watch(fd, new)?,
            _ if old.is_empty() && is_listener(fd)? => {
                self.parked.watch(fd, new)?;
                self.slot(fd).parked = true;
            }
            _ => {}
        }
        self.slot(fd).wanted = new;
        self.queue(fd);
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        let Some(slot) = self.slots.get(fd as usize) else { return Ok(()) };
        // A handler usually deletes the descriptor that has just fired, which takes no system call.
        if !slot.armed.is_empty() {
            // A thread that deletes from a loop which another runs is likely to do so again.
            self.on_this_thread(true, |uring| uring.disarm([fd]))?;
        }
        self.unpark(fd)?;
        self.slots[fd as usize].wanted = Mask::NONE;
        self.queue(fd);
        Ok(())
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        if self.settings.movable {
            self.take_over_requests()?;
        }
        let deadline = timeout.filter(|timeout| !timeout.is_zero()).map(|t| Time::now() + t);
        let (mut left, mut late_rounds) = (timeout, 0);
        // Not every completion is readiness, and the others must not cut the sleep short.
        while self.on_this_thread(false, |uring| uring.round(left, fired))? && fired.is_empty() {
            late_rounds += u32::from(left == Some(Duration::ZERO));
            if late_rounds > LATE_ROUNDS {
                // The eventfd stays readable, so that an outer loop comes back for the rest.
                return Ok(());
            }
            left = deadline.map(|deadline| deadline - Time::now()).or(left);
        }
        if let Some(ring) = self.ring.as_mut().filter(|_| fired.is_empty()) {
            ring.hush();
        }
        Ok(())
    }

    unsafe fn after_fork(&mut self, _watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let (creator, mut parked) = (Process::current()?, self.parked.rebuilt()?);
        // Without a ring, attached sockets were parked for reading too. The next poll decides anew.
        for (fd, _) in (0..).zip(&self.slots).filter(|(_, slot)| slot.attached && slot.parked) {
            parked.remove(fd)?;
        }
        self.come_to_rest()?;
        // Closing the old ring first frees a descriptor, and its memory if the parent has let go.
        (self.ring, self.parked, self.creator) = (None, parked, creator);
        self.slots.iter_mut().for_each(|slot| slot.parked &= !slot.attached);
        let ring = self.ring_for_child().map(|(ring, buffers)| {
            if let Some(buffers) = buffers {
                self.streams().replace_buffers(buffers);
            }
            ring
        });
        self.adopt(ring);
        Ok(())
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        if self.settings.movable {
            let why = "a movable ring cannot be watched, because a move replaces it";
            return Err(io::Error::new(io::ErrorKind::Unsupported, why));
        }
        match &self.ring {
            Some(ring) => ring.bell(),
            None => self.parked.embed_fd(),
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
        // A receive would fail on a pipe, and cut a datagram short.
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
                    self.streams = Some(Streams::new(buffers, Crowd::new(self.settings.gather)));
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
        self.streams_of(fd)?;
        self.disarm([fd])?;
        self.unpark(fd)?;
        self.streams().detach(fd);
        self.slots[fd as usize].attached = false;
        Ok(())
    }

    fn read(&mut self, fd: RawFd, buffer: &mut [u8]) -> io::Result<usize> {
        let receiving = self.slots.get(fd as usize).is_some_and(|slot| slot.armed.is_readable());
        self.streams_of(fd)?.read(fd, receiving, buffer)
    }

    fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize> {
        self.streams_of(fd)?.write(fd, data)
    }

    fn flush(&mut self, fd: RawFd) -> io::Result<()> {
        self.streams_of(fd)?.flush(fd)
    }

    fn allow_plain_read(&mut self, fd: RawFd) -> bool {
        let receiving = self.slots.get(fd as usize).is_some_and(|slot| slot.armed.is_readable());
        self.streams_of(fd).is_ok_and(|streams| streams.allow_plain_read(fd, receiving))
    }

    fn unsent(&self, fd: RawFd) -> usize {
        self.streams.as_ref().map_or(0, |streams| streams.unsent(fd))
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        let at_rest = self.come_to_rest().is_ok();
        if let Some(streams) = self.streams.as_ref().filter(|_| self.creator.is_current_with_pid())
        {
            streams.reset_cut_streams();
        }
        if !at_rest {
            // The kernel may still have requests that point into these.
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
