//! The backend: level-triggered readiness from one-shot associations.

use std::os::fd::{BorrowedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{fmt, io, mem};

use ae_core::backend::{Fired, MAX_WAIT, Watch};
use ae_core::{ApiState, Mask};
use nix::errno::Errno;
use nix::poll::{PollFd, PollTimeout};

use super::event::{Event, PORT_SOURCE_FD, directions, flags};
use super::port::{Port, over_limit};
use super::sys;

/// The event port backend. A turn makes one system call to wait, one to check the events it got,
/// and one for each descriptor that fired in the turn before or has changed its interest.
///
/// - The kernel sleeps for no less than one clock tick, so a shorter timer is late.
/// - The resource control `process.max-port-events` limits how many descriptors a loop can watch.
///   Watching more fails with an error that names the control.
/// - Closing a duplicate of `embed_fd` makes the kernel drop every association. Only the next poll
///   restores them, so do not close a duplicate during a sleep. Once `embed_fd` has been called,
///   checking for such a close costs two more calls for each poll and each new descriptor.
/// - A forked child shares its parent's port. Until it calls `after_fork` it can remove descriptors
///   and drop the loop, and watching and polling are errors.
pub struct Evport {
    port: Port,
    /// Indexed by descriptor.
    slots: Vec<Slot>,
    /// The descriptors to associate just before the next wait. By then their handlers have run, so
    /// the kernel does not queue an event for data that a handler is about to read.
    pending: Vec<RawFd>,
    /// The buffer for `port_getn`. It has room for every watched descriptor, so that one poll
    /// reports all that are ready. Between polls every entry is zeroed.
    events: Vec<Event>,
    /// The descriptors of the retrieved events, as `poll(2)` wants them.
    candidates: Vec<PollFd<'static>>,
    watched: usize,
    /// Whether the port's descriptor was handed out, so that it may have duplicates.
    is_embedded: AtomicBool,
}

#[derive(Clone, Copy)]
struct Slot {
    interest: Mask,
    is_pending: bool,
}

impl Evport {
    /// Records the interest in a descriptor, without telling the kernel.
    fn set_interest(&mut self, fd: RawFd, interest: Mask) {
        let index = fd as usize;
        if index >= self.slots.len() {
            self.slots.resize(index + 1, Slot { interest: Mask::NONE, is_pending: false });
        }
        let old = mem::replace(&mut self.slots[index].interest, interest);
        self.watched += usize::from(!interest.is_empty());
        self.watched -= usize::from(!old.is_empty());
        if self.watched > self.events.len() {
            self.events.resize(self.watched, Event::default());
        }
    }

    #[inline]
    fn associate_later(&mut self, fd: RawFd) {
        if !mem::replace(&mut self.slots[fd as usize].is_pending, true) {
            self.pending.push(fd);
        }
    }

    /// Associates the descriptors in `pending`. If a descriptor is still associated, the kernel
    /// replaces its interest and withdraws any event that is queued for it.
    #[inline]
    fn associate_pending(&mut self, fired: &mut Fired) -> io::Result<()> {
        let port = self.port.fd()?;
        let mut result = Ok(());
        self.pending.retain(|&fd| {
            let slot = &mut self.slots[fd as usize];
            let associated = match slot.interest.is_empty() {
                true => Ok(()),
                false => sys::port_associate(port, fd, flags(slot.interest)),
            };
            // A descriptor that was closed without being deleted must not stop the others.
            slot.is_pending = !matches!(associated, Ok(()) | Err(Errno::EBADFD));
            match associated {
                Ok(()) | Err(Errno::EBADFD) => {}
                // These errors are not the descriptor's fault. It stays pending, and the next poll
                // tries again.
                Err(errno @ (Errno::EAGAIN | Errno::ENOMEM | Errno::EINTR | Errno::EBADF)) => {
                    result = Err(association_error(errno));
                }
                // The driver failed, as for a terminal that is gone. Report the descriptor as
                // ready, so that the handler's own I/O finds the error.
                Err(_) => fired.merge(fd, Mask::BOTH),
            }
            slot.is_pending
        });
        result
    }

    /// Associates every descriptor again if the associations were lost. A process loses them all
    /// when it closes any descriptor of the port, such as a duplicate that an outer loop owned.
    /// Dissociating one descriptor tells whether that happened. Call this before making any new
    /// association, which the check could mistake for one that survived.
    fn restore_associations(&mut self) -> io::Result<()> {
        if !*self.is_embedded.get_mut() {
            return Ok(());
        }
        let port = self.port.fd()?;
        let mut associated = (self.slots.iter().zip(0..))
            .filter(|(slot, _)| !slot.interest.is_empty() && !slot.is_pending);
        let survived = loop {
            let Some((slot, fd)) = associated.next() else { return Ok(()) };
            match sys::port_dissociate(port, fd) {
                Ok(()) => break sys::port_associate(port, fd, flags(slot.interest)).is_ok(),
                Err(Errno::ENOENT) => break false,
                Err(Errno::EBADFD) => {}
                Err(errno) => return Err(errno.into()),
            }
        };
        if !survived {
            (0..self.slots.len()).for_each(|fd| self.associate_later(fd as RawFd));
        }
        Ok(())
    }

    /// Reports the descriptors of the first `count` events, and zeroes those entries of `events`.
    ///
    /// An event describes only the first wakeup after the association. The other direction may have
    /// become ready since, or the data may have been read, so `poll(2)` supplies the current
    /// readiness. With `trust_events`, or if `poll(2)` fails, the events' own flags are reported.
    #[inline]
    fn report(&mut self, count: usize, trust_events: bool, fired: &mut Fired) {
        self.candidates.clear();
        for index in 0..count {
            let event = mem::take(&mut self.events[index]);
            let slot = self.slots.get(event.object);
            let interest = slot.map_or(Mask::NONE, |slot| slot.interest);
            // Check the source, because anyone with the port's descriptor can send other events.
            if event.source == PORT_SOURCE_FD && !interest.is_empty() {
                let fd = event.object as RawFd;
                self.associate_later(fd);
                self.events[self.candidates.len()] = event;
                // SAFETY: the descriptor is watched, so it is open, and only this call uses it.
                let fd = unsafe { BorrowedFd::borrow_raw(fd) };
                self.candidates.push(PollFd::new(fd, flags(interest)));
            }
        }
        let checked = !trust_events
            && !self.candidates.is_empty()
            && sys::poll(&mut self.candidates, PollTimeout::ZERO).is_ok();
        for (candidate, event) in self.candidates.iter().zip(&mut self.events) {
            let event = mem::take(event);
            let now = candidate.revents().filter(|_| checked);
            let ready = now.map_or_else(|| event.directions(), directions);
            if !ready.is_empty() {
                fired.merge(event.object as RawFd, ready);
            }
        }
    }
}

#[cold]
fn association_error(errno: Errno) -> io::Error {
    match errno {
        Errno::EAGAIN => over_limit("process.max-port-events"),
        // Every other backend reports a descriptor that is not open as `EBADF`.
        Errno::EBADFD => Errno::EBADF.into(),
        errno => errno.into(),
    }
}

impl ApiState for Evport {
    fn create() -> io::Result<Evport> {
        Ok(Evport {
            port: Port::new()?,
            slots: Vec::new(),
            pending: Vec::new(),
            // With no room for events, port_getn would not sleep.
            events: vec![Event::default(); 16],
            candidates: Vec::new(),
            watched: 0,
            is_embedded: AtomicBool::new(false),
        })
    }

    fn name(&self) -> &'static str {
        "evport"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        if old.is_empty() {
            self.restore_associations()?;
            // Regular files need no special case: the kernel queues an event for them at once.
            match sys::port_associate(self.port.fd()?, fd, flags(new)) {
                Ok(()) => self.set_interest(fd, new),
                // `ENXIO` means that the driver cannot be polled, so there is nothing to wait for.
                Err(Errno::ENXIO) => return Ok(Watch::AlwaysReady),
                Err(errno) => return Err(association_error(errno)),
            }
        } else {
            self.port.fd()?;
            self.set_interest(fd, new);
            self.associate_later(fd);
        }
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        if !self.port.is_inherited() {
            // Dissociate even if the event was retrieved already. The call then fails with
            // `ENOENT`, but frees an entry that counts against the port's limit. `EBADFD` means
            // that the descriptor was closed before its deletion.
            match sys::port_dissociate(self.port.fd()?, fd) {
                Ok(()) | Err(Errno::ENOENT | Errno::EBADFD) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        self.set_interest(fd, Mask::NONE);
        Ok(())
    }

    #[inline]
    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let mut left = timeout.map(|timeout| timeout.min(MAX_WAIT));
        let deadline = left.filter(|left| !left.is_zero()).map(|left| Instant::now() + left);
        let mut is_last_round = false;
        self.restore_associations()?;
        loop {
            self.associate_pending(fired)?;
            let wait = if fired.is_empty() { left } else { Some(Duration::ZERO) };
            let result = sys::port_getn(self.port.fd()?, &mut self.events, &mut 1, wait);
            // Count the entries that the kernel wrote. Events can come with `ETIME`, and on Solaris
            // with `EINTR`, and after an error `port_getn` may or may not have updated its count.
            let count = self.events.iter().take_while(|event| event.source != 0).count();
            self.report(count, is_last_round, fired);
            match result {
                _ if !fired.is_empty() => return Ok(()),
                Ok(()) | Err(Errno::ETIME) => {}
                Err(errno) => return Err(errno.into()),
            }
            // Work out the time left, because the wait can end early: when the system's clock is
            // set, or on an event whose readiness has gone.
            if let Some(deadline) = deadline {
                left = Some(deadline.saturating_duration_since(Instant::now()));
            }
            if left == Some(Duration::ZERO) {
                if self.pending.is_empty() || is_last_round {
                    return Ok(());
                }
                // An outer loop may now sleep on the port, so take one more round to associate the
                // descriptors whose events were outdated. That round trusts its events, so no
                // further round is needed.
                is_last_round = true;
            }
        }
    }

    fn embed_fd(&self) -> io::Result<BorrowedFd<'_>> {
        self.is_embedded.store(true, Relaxed);
        self.port.fd()
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let mut fresh = Evport::create()?;
        for &(fd, interest) in watched {
            fresh.set_interest(fd, interest);
            fresh.associate_later(fd);
        }
        // A descriptor whose driver fails stays pending, and the first poll reports it.
        fresh.associate_pending(&mut Fired::new())?;
        *self = fresh;
        Ok(())
    }
}

impl fmt::Debug for Evport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Evport")
            .field("port", &self.port)
            .field("watched", &self.watched)
            .finish_non_exhaustive()
    }
}
