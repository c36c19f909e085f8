//! The backend: interest as filters, and changes in batches.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::{Duration, Instant};
use std::{fmt, io};

use ae_core::backend::{Fired, MAX_WAIT, Watch};
use ae_core::{ApiState, Mask};

use super::changes::{Missing, change, direction, filters, has_no_filter, is_broken_pipe};
use super::fallback::Fallback;
use super::kind::Kind;
use super::queue::Queue;
use super::sys::{
    self, EV_ADD, EV_DELETE, EV_ENABLE, EV_ERROR, EV_ONESHOT, EV_RECEIPT, EVFILT_READ,
    EVFILT_TIMER, Kevent, NOTE_LOWAT,
};

const NO_WAIT: Option<Duration> = Some(Duration::ZERO);

/// How soon an outer loop is woken to look at the files that kqueue cannot watch.
const TICK_MILLIS: i64 = 10;

/// The kqueue backend. A turn is one system call, which also carries the changes of interest.
///
/// - kqueue cannot watch a named FIFO on macOS, or a device whose driver has no filters on the BSDs.
///   While such a file is watched, the loop sleeps in `select` on macOS and in `poll` elsewhere,
///   and a turn takes more calls. An embedded loop then looks at the file every 10 ms.
/// - If the kernel refuses a batched change, turns fail until it accepts it or the interest is
///   withdrawn.
/// - A forked child has no queue. Until it calls `after_fork` it can remove descriptors and drop
///   the loop, and watching and polling are errors.
pub struct Kqueue {
    queue: Queue,
    /// Changes that go with the next wait.
    pending: Vec<Kevent>,
    /// Has room for both filters of every descriptor, so that one poll reports all that are ready.
    events: Vec<Kevent>,
    watched: usize,
    missing: Missing,
    fallback: Fallback,
    /// Whether the timer that wakes an outer loop may be set.
    ticking: bool,
}

impl Kqueue {
    /// Adds or deletes the filters of `mask` now, and returns the receipts that tell of a failure.
    /// With `any_byte` they get a low-water mark of 1.
    fn apply(
        &self,
        fd: RawFd,
        mask: Mask,
        action: u32,
        any_byte: bool,
    ) -> io::Result<impl Iterator<Item = Kevent> + Clone + use<>> {
        let mut changes = [change(fd, EVFILT_READ, 0); 2];
        let mut receipts = changes;
        let mut count = 0;
        for filter in filters(mask) {
            let change = change(fd, filter, action | EV_RECEIPT);
            changes[count] = if any_byte { change.with(NOTE_LOWAT, 1) } else { change };
            count += 1;
        }
        // The receipts fill the list exactly, so no event is taken off the queue.
        let count = self.queue.kevent(&changes[..count], &mut receipts[..count], NO_WAIT)?;
        Ok(receipts.into_iter().take(count).filter(|r| r.flags() & EV_ERROR != 0 && r.data() != 0))
    }

    fn start(&mut self, fd: RawFd, mask: Mask) -> io::Result<Watch> {
        let kind = Kind::of(fd)?;
        if kind == Kind::AlwaysReady {
            return Ok(Watch::AlwaysReady);
        }
        self.attach(fd, kind, mask)?;
        self.watched += 1;
        self.make_room(2 * self.watched);
        Ok(Watch::Polled)
    }

    /// Starts to watch the directions of `mask` now, in the way that works for this kind of file.
    /// A failure leaves none of them watched.
    fn attach(&mut self, fd: RawFd, kind: Kind, mask: Mask) -> io::Result<()> {
        let each = filters(mask).map(|filter| (fd, filter));
        if kind == Kind::AlwaysReady {
            self.missing.broken.extend(each);
            return Ok(());
        }
        if kind != Kind::Misreported {
            let lacks_filters = |refusal: Kevent| kind == Kind::Device && has_no_filter(&refusal);
            let mut refusal = self.add_filters(fd, mask, false)?;
            // macOS makes a filter out of any driver's `select`, if it need not count bytes. The
            // mark is not there from the start, because it would change when /dev/bpf is readable.
            if sys::is_macos() && refusal.is_some_and(lacks_filters) {
                refusal = self.add_filters(fd, mask, true)?;
            }
            let Some(refusal) = refusal else { return Ok(()) };
            if !lacks_filters(refusal) {
                return Err(io::Error::from_raw_os_error(refusal.data() as i32));
            }
        }
        // A device without filters may still block, so it must not count as always ready.
        self.missing.unwatchable.extend(each);
        Ok(())
    }

    /// Adds all the filters of `mask`, or else none and returns the kernel's refusal.
    fn add_filters(&mut self, fd: RawFd, mask: Mask, any_byte: bool) -> io::Result<Option<Kevent>> {
        let failures = self.apply(fd, mask, EV_ADD, any_byte)?;
        let Some(refusal) = failures.clone().find(|receipt| !is_broken_pipe(receipt)) else {
            self.missing.broken.extend(failures.map(|receipt| (fd, receipt.filter())));
            return Ok(None);
        };
        // The other direction may have gone in.
        let rest = failures.fold(mask, |rest, receipt| rest - direction(receipt.filter()));
        if !rest.is_empty() {
            drop(self.apply(fd, rest, EV_DELETE, false)?);
        }
        Ok(Some(refusal))
    }

    /// Adds the filters that were lost, and fails if the kernel has refused any.
    #[cold]
    fn recover(&mut self) -> io::Result<()> {
        while let Some((fd, filter)) = self.missing.lost.pop() {
            let added = Kind::of(fd).and_then(|kind| self.attach(fd, kind, direction(filter)));
            match added.map_err(|error| error.raw_os_error()) {
                // A descriptor that was closed without being deleted must not stop the others.
                Ok(()) | Err(Some(libc::EBADF)) => {}
                Err(errno) => self.missing.refused.push((fd, filter, errno.unwrap_or(libc::EIO))),
            }
        }
        let Some(&(fd, _, errno)) = self.missing.refused.first() else { return Ok(()) };
        let error = io::Error::from_raw_os_error(errno);
        let what = format!("kqueue refused a new direction for descriptor {fd}: {error}");
        Err(io::Error::new(error.kind(), what))
    }

    fn make_room(&mut self, entries: usize) {
        if entries > self.events.len() {
            self.events.resize(entries, change(0, EVFILT_READ, 0));
        }
    }

    /// Sends the pending changes without waiting.
    fn settle(&mut self) -> io::Result<()> {
        let count = self.pending.len();
        self.make_room(count);
        let changes: Vec<_> = (self.pending.iter())
            .map(|pending| change(pending.fd(), pending.filter(), pending.flags() | EV_RECEIPT))
            .collect();
        let count = self.queue.kevent(&changes, &mut self.events[..count], NO_WAIT)?;
        self.pending.clear();
        self.events[..count].iter().for_each(|receipt| self.missing.note(receipt));
        Ok(())
    }

    /// Sends the pending changes and waits. Returns false if a change failed, for then the kernel
    /// has neither waited nor looked for events. While the fallback is in use, that sleeps instead.
    #[inline]
    fn wait(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<bool> {
        // Receipts would end the call before the wait. With room for an error entry per change,
        // a bad one spoils no other without them.
        self.make_room(self.pending.len());
        let ready = !self.missing.broken.is_empty() || !fired.is_empty();
        let sleeps = !ready && self.missing.unwatchable.is_empty();
        let timeout = if sleeps { timeout } else { NO_WAIT };
        let result = self.queue.kevent(&self.pending, &mut self.events, timeout);
        // A signal comes after the changes were applied. Otherwise they are safe to send again.
        if result.as_ref().err().is_none_or(|error| error.kind() == io::ErrorKind::Interrupted) {
            self.pending.clear();
        }
        let mut waited = true;
        for event in &self.events[..result?] {
            if event.flags() & (EV_ERROR | EV_ONESHOT) == 0 {
                // EV_EOF needs no look. An error or a hang-up triggers each filter that is there,
                // and a half-close must wake the reader alone.
                fired.merge(event.fd(), direction(event.filter()));
            } else if event.flags() & EV_ERROR != 0 {
                self.missing.note(event);
                waited = false;
            } else if event.filter() != EVFILT_TIMER {
                // The kernel has dropped the filter with this event, because the file is dead.
                // FreeBSD does so when a pipe's reader closes, and macOS when a terminal is revoked.
                self.missing.broken.push((event.fd(), event.filter()));
            }
        }
        Ok(waited)
    }

    /// Reports what the queue has, and what is ready for good.
    #[inline]
    fn poll_queue(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        if !self.missing.lost.is_empty() {
            self.recover()?;
        }
        // The second call has no changes that could fail.
        while !self.wait(timeout, fired)? {
            self.recover()?;
        }
        self.missing.broken.iter().for_each(|&(fd, _)| fired.merge(fd, Mask::BOTH));
        Ok(())
    }

    /// The rest of a poll while some file is left to the fallback. The queue has just been asked.
    #[cold]
    fn poll_fallback(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        loop {
            let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
            let left = if fired.is_empty() { left } else { NO_WAIT };
            let (queue, files) = (self.queue.fd()?.as_raw_fd(), &mut self.missing.unwatchable);
            if !self.fallback.wait(queue, files, left, fired)? || left == NO_WAIT {
                break;
            }
            // The queue can be readable with nothing to report, as it is after a tick.
            self.poll_queue(NO_WAIT, fired)?;
        }
        // An outer loop may go to sleep on the queue now, and these files would not wake it.
        if timeout == NO_WAIT && fired.is_empty() && !self.missing.unwatchable.is_empty() {
            let tick = change(0, EVFILT_TIMER, EV_ADD | EV_ONESHOT).with(0, TICK_MILLIS);
            self.queue.kevent(&[tick], &mut [], NO_WAIT)?;
            self.ticking = true;
        }
        Ok(())
    }

    /// Calls off the tick, which would cut a plain sleep short.
    #[cold]
    fn stop_ticking(&mut self) -> io::Result<()> {
        match self.queue.kevent(&[change(0, EVFILT_TIMER, EV_DELETE)], &mut [], NO_WAIT) {
            Err(error) if error.raw_os_error() != Some(libc::ENOENT) => return Err(error),
            _ => self.ticking = false,
        }
        Ok(())
    }
}

impl ApiState for Kqueue {
    fn create() -> io::Result<Kqueue> {
        // With no room for events, kevent would not sleep.
        let events = vec![change(0, EVFILT_READ, 0); 16];
        Ok(Kqueue {
            queue: Queue::new()?,
            pending: Vec::new(),
            events,
            watched: 0,
            missing: Missing::default(),
            fallback: Fallback::default(),
            ticking: false,
        })
    }

    fn name(&self) -> &'static str {
        "kqueue"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        if old.is_empty() {
            return self.start(fd, new);
        }
        // A special file gets all of its directions back from `recover`, and none in the batch.
        let batched = if self.missing.is_special(fd) { Mask::NONE } else { new };
        if batched.is_empty() && !self.pending.is_empty() {
            // An earlier change must not land after those that are made one at a time.
            self.settle()?;
        }
        self.missing.forget(fd, Mask::BOTH);
        self.missing.lost.extend(filters(new - batched).map(|filter| (fd, filter)));
        // Enabling a direction that stays tells whether it is still there. It is not if a raw
        // descriptor was closed without being deleted, and its number used again.
        for (mask, action) in
            [(batched & old, EV_ENABLE), (batched - old, EV_ADD), (old - new, EV_DELETE)]
        {
            self.pending.extend(filters(mask).map(|filter| change(fd, filter, action)));
        }
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        if !self.queue.is_lost() {
            // A change that was left for later could land on the number's next owner.
            if !self.pending.is_empty() {
                self.settle()?;
            }
            // These mean that it was closed already, or that the filter never went in.
            let mut errors =
                self.apply(fd, old, EV_DELETE, false)?.map(|receipt| receipt.data() as i32);
            if let Some(errno) = errors.find(|&errno| !matches!(errno, libc::EBADF | libc::ENOENT))
            {
                return Err(io::Error::from_raw_os_error(errno));
            }
        }
        self.missing.forget(fd, Mask::BOTH);
        self.watched = self.watched.saturating_sub(1);
        Ok(())
    }

    #[inline]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let timeout = timeout.map(|timeout| timeout.min(MAX_WAIT));
        let again = self.missing.refused.drain(..);
        self.pending.extend(again.map(|(fd, filter, _)| change(fd, filter, EV_ADD)));
        if self.ticking && self.missing.unwatchable.is_empty() {
            self.stop_ticking()?;
        }
        self.poll_queue(timeout, fired)?;
        if self.missing.unwatchable.is_empty() {
            Ok(())
        } else {
            self.poll_fallback(timeout, fired)
        }
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        if !sys::is_pollable() {
            let why = "an emulated kqueue's descriptor does not become readable";
            return Err(io::Error::new(io::ErrorKind::Unsupported, why));
        }
        self.queue.fd()
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let mut fresh = Kqueue::create()?;
        for &(fd, mask) in watched {
            fresh.start(fd, mask)?;
        }
        *self = fresh;
        Ok(())
    }
}

impl fmt::Debug for Kqueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kqueue")
            .field("queue", &self.queue)
            .field("watched", &self.watched)
            .finish_non_exhaustive()
    }
}
