//! The backend: each watched direction is a kqueue filter, and changes of filters are batched.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::{Duration, Instant};
use std::{fmt, io};

use ae_core::backend::{Fired, MAX_WAIT, Watch};
use ae_core::{ApiState, Mask};

use super::changes::{MissingFilters, change, direction, filters, has_no_filter, is_broken_pipe};
use super::fallback::Fallback;
use super::kind::Kind;
use super::queue::Queue;
use super::sys::{
    self, EV_ADD, EV_DELETE, EV_ENABLE, EV_ERROR, EV_ONESHOT, EV_RECEIPT, EVFILT_READ,
    EVFILT_TIMER, Kevent, NOTE_LOWAT,
};

const NO_WAIT: Option<Duration> = Some(Duration::ZERO);

/// The delay of the timer that wakes an outer loop, so that it checks the files that kqueue cannot
/// watch.
const WAKEUP_MILLIS: i64 = 10;

/// The kqueue backend. A turn is one system call, which also carries the changes of interest.
///
/// - kqueue cannot watch a named FIFO on macOS, the writer of a pipe on NetBSD and OpenBSD, or some
///   devices on the BSDs. While such a file is watched, the loop sleeps in `select` on macOS and in
///   `poll` elsewhere, and a turn takes more calls. An embedded loop then checks the file every 10 ms.
/// - If the kernel refuses a batched change, turns fail until the kernel accepts the change or the
///   interest is withdrawn.
/// - A forked child has no queue. Until it calls `after_fork` it can remove descriptors and drop
///   the loop, and watching and polling are errors.
pub struct Kqueue {
    queue: Queue,
    /// The changes that the next `kevent` call submits.
    pending: Vec<Kevent>,
    /// The buffer for `kevent`'s results. It has room for both filters of every descriptor, so that
    /// one poll reports all that are ready.
    events: Vec<Kevent>,
    watched: usize,
    missing: MissingFilters,
    fallback: Fallback,
    /// Whether the timer that wakes an outer loop may be set.
    wakeup_timer_set: bool,
}

impl Kqueue {
    /// Adds or deletes the filters of `mask` now, and returns the receipts of the failed changes.
    /// With `any_byte` the filters get a low-water mark of 1.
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

    fn start_watching(&mut self, fd: RawFd, mask: Mask) -> io::Result<Watch> {
        let kind = Kind::of(fd)?;
        if kind == Kind::AlwaysReady {
            return Ok(Watch::AlwaysReady);
        }
        self.watch_directions(fd, kind, mask)?;
        self.watched += 1;
        self.reserve_events(2 * self.watched);
        Ok(Watch::Polled)
    }

    /// Starts to watch the directions of `mask` now, in the way that works for this kind of file.
    /// After a failure, none of those directions is watched.
    fn watch_directions(&mut self, fd: RawFd, kind: Kind, mask: Mask) -> io::Result<()> {
        let entries = |mask| filters(mask).map(|filter| (fd, filter));
        if kind == Kind::AlwaysReady {
            self.missing.always_ready.extend(entries(mask));
            return Ok(());
        }
        let mut filtered = mask - kind.misreported();
        if !filtered.is_empty() {
            let lacks_filters = |refusal: Kevent| kind == Kind::Device && has_no_filter(&refusal);
            let mut refusal = self.add_filters(fd, filtered, false)?;
            // macOS can build a filter on any driver's `select`, if a low-water mark of 1 spares it
            // from counting bytes. The first attempt has no mark, because the mark would change
            // when /dev/bpf is readable.
            if sys::is_macos() && refusal.is_some_and(lacks_filters) {
                refusal = self.add_filters(fd, filtered, true)?;
            }
            match refusal {
                None => {}
                // A device without filters may still block, so it must not count as always ready.
                Some(refusal) if lacks_filters(refusal) => filtered = Mask::NONE,
                Some(refusal) => return Err(io::Error::from_raw_os_error(refusal.data() as i32)),
            }
        }
        self.missing.unwatchable.extend(entries(mask - filtered));
        if !kind.misreported().is_empty() && !self.missing.misreported.contains(&fd) {
            self.missing.misreported.push(fd);
        }
        Ok(())
    }

    /// Adds all the filters of `mask`, or else none and returns the kernel's refusal.
    fn add_filters(&mut self, fd: RawFd, mask: Mask, any_byte: bool) -> io::Result<Option<Kevent>> {
        let failures = self.apply(fd, mask, EV_ADD, any_byte)?;
        let Some(refusal) = failures.clone().find(|receipt| !is_broken_pipe(receipt)) else {
            self.missing.always_ready.extend(failures.map(|receipt| (fd, receipt.filter())));
            return Ok(None);
        };
        // The kernel may have accepted the other direction's filter, so delete that filter again.
        let accepted =
            failures.fold(mask, |accepted, receipt| accepted - direction(receipt.filter()));
        if !accepted.is_empty() {
            drop(self.apply(fd, accepted, EV_DELETE, false)?);
        }
        Ok(Some(refusal))
    }

    /// Adds the filters in `missing.to_add`, and fails if `missing.refused` then holds any.
    #[cold]
    fn add_missing_filters(&mut self) -> io::Result<()> {
        while let Some((fd, filter)) = self.missing.to_add.pop() {
            let added =
                Kind::of(fd).and_then(|kind| self.watch_directions(fd, kind, direction(filter)));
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

    fn reserve_events(&mut self, entries: usize) {
        if entries > self.events.len() {
            self.events.resize(entries, change(0, EVFILT_READ, 0));
        }
    }

    /// Submits the pending changes without waiting, and records those that failed.
    fn submit_pending(&mut self) -> io::Result<()> {
        let count = self.pending.len();
        self.reserve_events(count);
        let changes: Vec<_> = (self.pending.iter())
            .map(|pending| change(pending.fd(), pending.filter(), pending.flags() | EV_RECEIPT))
            .collect();
        let count = self.queue.kevent(&changes, &mut self.events[..count], NO_WAIT)?;
        self.pending.clear();
        self.events[..count].iter().for_each(|receipt| self.missing.record_result(receipt));
        Ok(())
    }

    /// Submits the pending changes and waits. Returns false if a change failed, because the kernel
    /// has then neither waited nor looked for events. While the fallback is in use, this call does
    /// not sleep, and `poll_fallback` sleeps instead.
    #[inline]
    fn wait(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<bool> {
        // The changes carry no `EV_RECEIPT`, which would end the call before the wait. Make room
        // for one error entry per change instead, so that a failed change does not stop later ones.
        self.reserve_events(self.pending.len());
        let ready = !self.missing.always_ready.is_empty() || !fired.is_empty();
        let sleeps = !ready && self.missing.unwatchable.is_empty();
        let timeout = if sleeps { timeout } else { NO_WAIT };
        let result = self.queue.kevent(&self.pending, &mut self.events, timeout);
        // `EINTR` comes after the kernel has applied the changes. After any other error, keep the
        // changes, which are safe to submit again.
        if result.as_ref().err().is_none_or(|error| error.kind() == io::ErrorKind::Interrupted) {
            self.pending.clear();
        }
        let mut waited = true;
        for event in &self.events[..result?] {
            if event.flags() & (EV_ERROR | EV_ONESHOT) == 0 {
                // `EV_EOF` is ignored. An error or a hang-up triggers every registered filter
                // anyway, and a half-close must wake only the reader.
                fired.merge(event.fd(), direction(event.filter()));
            } else if event.flags() & EV_ERROR != 0 {
                self.missing.record_result(event);
                waited = false;
            } else if event.filter() != EVFILT_TIMER {
                // The kernel has dropped the filter with this event, because the file is dead.
                // FreeBSD does so when a pipe's reader closes, and macOS when a terminal is
                // revoked.
                self.missing.always_ready.push((event.fd(), event.filter()));
            }
        }
        Ok(waited)
    }

    /// Reports the queue's events, and the files that are permanently ready.
    #[inline]
    fn poll_queue(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        if !self.missing.to_add.is_empty() {
            self.add_missing_filters()?;
        }
        // This repeats at most once, because the second `wait` has no changes that could fail.
        while !self.wait(timeout, fired)? {
            self.add_missing_filters()?;
        }
        self.missing.always_ready.iter().for_each(|&(fd, _)| fired.merge(fd, Mask::BOTH));
        Ok(())
    }

    /// Finishes a poll while the fallback watches some file. The caller has just run `poll_queue`.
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
            // Go round again if this finds nothing: the queue can be readable without a file event,
            // as it is after the wakeup timer has fired.
            self.poll_queue(NO_WAIT, fired)?;
        }
        // An outer loop may now sleep on the queue, and the fallback's files would not wake it. Set
        // a timer that does.
        if timeout == NO_WAIT && fired.is_empty() && !self.missing.unwatchable.is_empty() {
            let timer = change(0, EVFILT_TIMER, EV_ADD | EV_ONESHOT).with(0, WAKEUP_MILLIS);
            self.queue.kevent(&[timer], &mut [], NO_WAIT)?;
            self.wakeup_timer_set = true;
        }
        Ok(())
    }

    /// Deletes the wakeup timer, which would cut short a sleep in `kevent`.
    #[cold]
    fn cancel_wakeup_timer(&mut self) -> io::Result<()> {
        match self.queue.kevent(&[change(0, EVFILT_TIMER, EV_DELETE)], &mut [], NO_WAIT) {
            Err(error) if error.raw_os_error() != Some(libc::ENOENT) => return Err(error),
            _ => self.wakeup_timer_set = false,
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
            missing: MissingFilters::default(),
            fallback: Fallback::default(),
            wakeup_timer_set: false,
        })
    }

    fn name(&self) -> &'static str {
        "kqueue"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        if old.is_empty() {
            return self.start_watching(fd, new);
        }
        // If `fd` cannot be batched, `add_missing_filters` adds all of its directions one at a
        // time.
        let batched = if self.missing.cannot_batch(fd) { Mask::NONE } else { new };
        if batched.is_empty() && !self.pending.is_empty() {
            // Submit the batch now, so that an earlier change is not applied after the unbatched
            // ones.
            self.submit_pending()?;
        }
        self.missing.forget(fd, Mask::BOTH);
        self.missing.to_add.extend(filters(new - batched).map(|filter| (fd, filter)));
        // `EV_ENABLE` on a direction that stays watched reveals whether its filter still exists.
        // The filter is gone if a raw descriptor was closed without being deleted, and its number
        // reused.
        for (mask, action) in
            [(batched & old, EV_ENABLE), (batched - old, EV_ADD), (old - new, EV_DELETE)]
        {
            self.pending.extend(filters(mask).map(|filter| change(fd, filter, action)));
        }
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        if !self.queue.is_lost_to_fork() {
            // Submit the batch now. A change that stayed pending could be applied to the next file
            // that gets this descriptor number.
            if !self.pending.is_empty() {
                self.submit_pending()?;
            }
            // Ignore `EBADF` and `ENOENT`: the descriptor was closed already, or the filter was
            // never added.
            let mut errors =
                self.apply(fd, old, EV_DELETE, false)?.map(|receipt| receipt.data() as i32);
            if let Some(errno) = errors.find(|&errno| !matches!(errno, libc::EBADF | libc::ENOENT))
            {
                return Err(io::Error::from_raw_os_error(errno));
            }
        }
        self.missing.forget(fd, Mask::BOTH);
        self.missing.misreported.retain(|&other| other != fd);
        self.watched = self.watched.saturating_sub(1);
        Ok(())
    }

    #[inline]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let timeout = timeout.map(|timeout| timeout.min(MAX_WAIT));
        let retries = self.missing.refused.drain(..);
        self.pending.extend(retries.map(|(fd, filter, _)| change(fd, filter, EV_ADD)));
        if self.wakeup_timer_set && self.missing.unwatchable.is_empty() {
            self.cancel_wakeup_timer()?;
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
            fresh.start_watching(fd, mask)?;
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
