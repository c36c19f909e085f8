//! One queue of the model: applying changes, sleeping and delivering events.

use std::os::fd::RawFd;
use std::time::{Duration, Instant};
use std::{io, ptr};

use libc::{POLLERR, POLLOUT, pollfd};

use super::System;
use super::filter::{Knote, is_pipe_with_reader, status};
use super::sys::{
    EV_ADD, EV_DELETE, EV_ENABLE, EV_ONESHOT, EV_RECEIPT, EVFILT_TIMER, Kevent, NO_MEMORY_FOR,
    fault,
};

pub(super) struct Queue {
    pub(super) fd: RawFd,
    pub(super) system: System,
    /// The registered filters, in the order in which their events are delivered.
    knotes: Vec<Knote>,
    /// The entries for Linux's `poll`: one for each knote, and then the `others` given to `sleep`.
    requests: Vec<pollfd>,
    /// When the timer expires. The model has one timer, which is one-shot.
    timer: Option<Instant>,
}

impl Queue {
    pub(super) fn new(fd: RawFd, system: System) -> Queue {
        Queue { fd, system, knotes: Vec::new(), requests: Vec::new(), timer: None }
    }

    fn apply_to_timer(&mut self, change: &Kevent) -> Result<(), i32> {
        match change.flags & !EV_RECEIPT {
            EV_DELETE => self.timer.take().map(drop).ok_or(libc::ENOENT),
            flags => {
                assert_eq!((flags, change.fflags), (EV_ADD | EV_ONESHOT, 0), "an unknown timer");
                self.timer = Some(Instant::now() + Duration::from_millis(change.data as u64));
                Ok(())
            }
        }
    }

    fn apply(&mut self, change: &Kevent) -> Result<(), i32> {
        if change.filter == EVFILT_TIMER {
            return self.apply_to_timer(change);
        }
        status(change.fd).ok_or(libc::EBADF)?;
        let rank = |(fd, filter)| (filter != self.system.first_filter(), filter, fd);
        let key = rank((change.fd, change.filter));
        let mut place = self.knotes.binary_search_by_key(&key, |knote| rank(knote.key()));
        if let Ok(index) = place
            && self.knotes[index].is_closed()
        {
            self.knotes.remove(index);
            place = Err(index);
        }
        match (change.flags & !EV_RECEIPT, place) {
            (EV_ADD | EV_ENABLE, Ok(_)) => {}
            (EV_ADD, _) if NO_MEMORY_FOR.get() == Some(change.filter) => return Err(libc::ENOMEM),
            (EV_ADD, Err(index)) => {
                fault(false)?;
                self.knotes.insert(index, Knote::attach(change, self.system)?);
            }
            (EV_DELETE, Ok(index)) => drop(self.knotes.remove(index)),
            (EV_DELETE | EV_ENABLE, Err(_)) => return Err(libc::ENOENT),
            (flags, _) => panic!("the model does not know the flags {flags:#x}"),
        }
        Ok(())
    }

    pub(super) fn kevent(
        &mut self,
        changes: &[Kevent],
        events: &mut [Kevent],
        timeout: Option<Duration>,
    ) -> io::Result<usize> {
        let mut entries = 0;
        for change in changes {
            let errno = self.apply(change).err().unwrap_or(0);
            if errno != 0 || change.flags & EV_RECEIPT != 0 {
                let flags = self.system.error_flags(change.flags);
                // If `events` has no room for the entry, the kernel skips the later changes.
                match events.get_mut(entries) {
                    Some(entry) => *entry = Kevent { flags, data: errno.into(), ..*change },
                    None if errno == 0 => return Ok(entries),
                    None => return Err(io::Error::from_raw_os_error(errno)),
                }
                entries += 1;
            }
        }
        if entries > 0 || events.is_empty() {
            return Ok(entries);
        }
        self.sleep(&mut [], timeout)?;
        Ok(self.deliver(events))
    }

    fn has_expired(&self) -> bool {
        self.timer.is_some_and(|expiry| expiry <= Instant::now())
    }

    fn active(&self) -> impl Iterator<Item = Kevent> {
        let files = self.knotes.iter().zip(&self.requests);
        let tick = self.has_expired().then(|| Kevent::new(0, EVFILT_TIMER, EV_ONESHOT, 0));
        files.filter_map(|(knote, request)| knote.event(request.revents)).chain(tick)
    }

    /// Writes the events that the last `sleep` found, and drops the filters that were one-shot.
    fn deliver(&mut self, events: &mut [Kevent]) -> usize {
        let count = events.iter_mut().zip(self.active()).map(|(to, event)| *to = event).count();
        for last in events[..count].iter().filter(|event| event.flags & EV_ONESHOT != 0) {
            self.knotes.retain(|knote| knote.key() != (last.fd, last.filter));
            self.timer = self.timer.filter(|_| last.filter != EVFILT_TIMER);
        }
        count
    }

    /// Waits until the queue has an event or one of `others` is ready, and returns whether the
    /// queue has an event.
    pub(super) fn sleep(
        &mut self,
        others: &mut [pollfd],
        timeout: Option<Duration>,
    ) -> io::Result<bool> {
        if timeout.is_some_and(|timeout| timeout.as_secs() > self.system.longest_timeout()) {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        fault(true).map_err(io::Error::from_raw_os_error)?;
        self.knotes.retain(|knote| !knote.is_closed());
        self.requests.clear();
        self.requests.extend(self.knotes.iter().map(Knote::request));
        self.requests.extend_from_slice(others);
        let deadline = timeout.and_then(|timeout| Instant::now().checked_add(timeout));
        // A filter that counts bytes can be active where Linux's `poll` says nothing.
        let mut until = if self.active().next().is_some() {
            Some(Instant::now())
        } else {
            deadline.into_iter().chain(self.timer).min()
        };
        let misses_the_close = |other: &pollfd| {
            self.system.builds_poll_on_filters()
                && other.events == POLLOUT
                && is_pipe_with_reader(other.fd, self.system)
        };
        let missing: Vec<bool> = others.iter().map(misses_the_close).collect();
        loop {
            let woken = ppoll(&mut self.requests, until)?;
            others.copy_from_slice(&self.requests[self.knotes.len()..]);
            for (other, _) in others.iter_mut().zip(&missing).filter(|(_, misses)| **misses) {
                other.revents &= !POLLERR;
            }
            let has_event = self.active().next().is_some();
            if has_event || !woken || others.iter().any(|other| other.revents != 0) {
                return Ok(has_event);
            }
            // Linux reported something that the filter does not see, such as a FIFO's end of file.
            // Stop polling those descriptors, and sleep on.
            self.requests.iter_mut().filter(|r| r.revents != 0).for_each(|r| r.fd = -1);
            until = deadline.into_iter().chain(self.timer).min();
        }
    }
}

/// Polls until a deadline. `kevent` counts the time for which the process is stopped. Linux's
/// `poll` does too but its `ppoll` does not, so `ppoll` sleeps only the last fraction of a
/// millisecond.
fn ppoll(requests: &mut [pollfd], until: Option<Instant>) -> io::Result<bool> {
    let whole_millis =
        until.map_or(0, |until| until.saturating_duration_since(Instant::now()).as_millis());
    if whole_millis > 0 {
        let whole_millis = whole_millis.try_into().unwrap_or(i32::MAX);
        // SAFETY: the pointer and the count come from the same slice.
        match unsafe { libc::poll(requests.as_mut_ptr(), requests.len() as _, whole_millis) } {
            ..0 => return Err(io::Error::last_os_error()),
            0 => {}
            _ => return Ok(true),
        }
    }
    let spec = (until.map(|until| until.saturating_duration_since(Instant::now())))
        .map(|t| libc::timespec { tv_sec: t.as_secs() as _, tv_nsec: t.subsec_nanos() as _ });
    let spec = spec.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: the pointer and the count come from the same slice, and the timeout outlives the
    // call.
    match unsafe { libc::ppoll(requests.as_mut_ptr(), requests.len() as _, spec, ptr::null()) } {
        ..0 => Err(io::Error::last_os_error()),
        count => Ok(count > 0),
    }
}
