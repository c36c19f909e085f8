//! The backend: interest as filters, and changes in batches.

use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;
use std::{fmt, io};

use ae_core::backend::{Fired, MAX_WAIT, Watch};
use ae_core::{ApiState, Mask};

use super::changes::{Missing, change, direction, filters, is_broken_pipe};
use super::kind::Kind;
use super::queue::Queue;
use super::sys::{EV_ADD, EV_DELETE, EV_ENABLE, EV_ERROR, EV_RECEIPT, EVFILT_READ, Kevent};

const NO_WAIT: Option<Duration> = Some(Duration::ZERO);

/// The kqueue backend. A turn is one system call, which also carries the changes of interest.
///
/// - macOS cannot watch `/dev/tty`. That is an error, which says what to open instead.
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
}

impl Kqueue {
    /// Adds or deletes the filters of `mask` now, and returns the receipts that tell of a failure.
    fn apply(
        &self,
        fd: RawFd,
        mask: Mask,
        action: u32,
    ) -> io::Result<impl Iterator<Item = Kevent> + Clone + use<>> {
        let mut changes = [change(fd, EVFILT_READ, 0); 2];
        let mut receipts = changes;
        let mut count = 0;
        for filter in filters(mask) {
            changes[count] = change(fd, filter, action | EV_RECEIPT);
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
        let failures = self.apply(fd, mask, EV_ADD)?;
        let Some(refusal) = failures.clone().find(|receipt| !is_broken_pipe(receipt)) else {
            self.missing.broken.extend(failures.map(|receipt| (fd, receipt.filter())));
            self.watched += 1;
            self.make_room(2 * self.watched);
            return Ok(Watch::Polled);
        };
        // The other direction may have gone in.
        let rest = failures.fold(mask, |rest, receipt| rest - direction(receipt.filter()));
        if !rest.is_empty() {
            drop(self.apply(fd, rest, EV_DELETE)?);
        }
        let errno = refusal.data() as i32;
        let error = io::Error::from_raw_os_error(errno);
        let no_filter = [libc::EINVAL, libc::ENODEV, libc::ENXIO, libc::EOPNOTSUPP, libc::EPERM];
        match kind {
            // A driver with no filter at all, such as that of /dev/zero, has nothing to wait for.
            Kind::Device if no_filter.contains(&errno) && rest.is_empty() => Ok(Watch::AlwaysReady),
            Kind::Terminal if no_filter.contains(&errno) => {
                let advice = "kqueue cannot watch this terminal, as with /dev/tty on macOS: open \
                              the device that ttyname gives for standard input, or use ae-select";
                Err(io::Error::new(io::ErrorKind::Unsupported, format!("{advice} ({error})")))
            }
            _ => Err(error),
        }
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
    /// has neither waited nor looked for events.
    #[inline]
    fn wait(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<bool> {
        let lost = self.missing.lost.drain(..);
        self.pending.extend(lost.map(|(fd, filter)| change(fd, filter, EV_ADD)));
        // Receipts would end the call before the wait. With room for an error entry per change,
        // a bad one spoils no other without them.
        self.make_room(self.pending.len());
        let ready = !self.missing.broken.is_empty() || !fired.is_empty();
        let timeout = if ready { NO_WAIT } else { timeout };
        let result = self.queue.kevent(&self.pending, &mut self.events, timeout);
        // A signal comes after the changes were applied. Otherwise they are safe to send again.
        if result.as_ref().err().is_none_or(|error| error.kind() == io::ErrorKind::Interrupted) {
            self.pending.clear();
        }
        let mut waited = true;
        for event in &self.events[..result?] {
            if event.flags() & EV_ERROR == 0 {
                // EV_EOF needs no look. An error or a hang-up triggers each filter that is there,
                // and a half-close must wake the reader alone.
                fired.merge(event.fd(), direction(event.filter()));
            } else {
                self.missing.note(event);
                waited = false;
            }
        }
        Ok(waited)
    }
}

impl ApiState for Kqueue {
    fn create() -> io::Result<Kqueue> {
        // With no room for events, kevent would not sleep.
        let events = vec![change(0, EVFILT_READ, 0); 16];
        let missing = Missing::default();
        Ok(Kqueue { queue: Queue::new()?, pending: Vec::new(), events, watched: 0, missing })
    }

    fn name(&self) -> &'static str {
        "kqueue"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        if old.is_empty() {
            return self.start(fd, new);
        }
        self.missing.forget(fd, Mask::BOTH);
        // Enabling a direction that stays tells whether it is still there. It is not if a raw
        // descriptor was closed without being deleted, and its number used again.
        for (mask, action) in [(new & old, EV_ENABLE), (new - old, EV_ADD), (old - new, EV_DELETE)]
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
            let mut errors = self.apply(fd, old, EV_DELETE)?.map(|receipt| receipt.data() as i32);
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
        // The second call only adds what was lost, and a third has no changes that could fail.
        while !self.wait(timeout, fired)? {
            if let Some(&(fd, _, errno)) = self.missing.refused.first() {
                let error = io::Error::from_raw_os_error(errno);
                let what = format!("kqueue refused a new direction for descriptor {fd}: {error}");
                return Err(io::Error::new(error.kind(), what));
            }
        }
        self.missing.broken.iter().for_each(|&(fd, _)| fired.merge(fd, Mask::BOTH));
        Ok(())
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        if cfg!(target_os = "linux") {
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
