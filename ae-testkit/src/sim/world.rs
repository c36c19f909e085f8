//! The simulated kernel: a clock, what is watched, and what is or will be ready.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::backend::Fired;
use ae_core::{Mask, Time};

use super::faults::{Fault, Faults};

/// After this many polls without time passing, the loop is reported as spinning.
const SPIN_LIMIT: u32 = 1_000_000;

#[derive(Debug)]
pub(super) struct World {
    pub(super) faults: Faults,
    now: Time,
    polls_at_this_instant: u32,
    /// The watched descriptors, in the order in which their watches started. No behaviour may
    /// depend on the order of descriptor numbers, which vary with what other threads have open.
    watched: Vec<(RawFd, Mask)>,
    ready: BTreeMap<RawFd, Mask>,
    script: BTreeMap<Time, Vec<(RawFd, Mask)>>,
}

impl World {
    pub(super) fn new(seed: u64) -> World {
        World {
            faults: Faults::new(seed),
            now: Time::from_nanos(0),
            polls_at_this_instant: 0,
            watched: Vec::new(),
            ready: BTreeMap::new(),
            script: BTreeMap::new(),
        }
    }

    pub(super) fn now(&self) -> Time {
        self.now
    }

    /// Sets the interest in `fd`. An empty mask ends the watch but keeps the readiness, as
    /// disabling interest does on a real system.
    pub(super) fn watch(&mut self, fd: RawFd, mask: Mask) {
        match self.watched.iter_mut().find(|entry| entry.0 == fd) {
            _ if mask.is_empty() => self.watched.retain(|entry| entry.0 != fd),
            Some(entry) => entry.1 = mask,
            None => self.watched.push((fd, mask)),
        }
    }

    pub(super) fn schedule(&mut self, time: Time, fd: RawFd, ready: Mask) {
        self.script.entry(time).or_default().push((fd, ready));
        self.advance_to(self.now);
    }

    pub(super) fn forget(&mut self, fd: RawFd) {
        self.ready.remove(&fd);
        self.script.retain(|_, changes| {
            changes.retain(|change| change.0 != fd);
            !changes.is_empty()
        });
    }

    pub(super) fn advance_to(&mut self, time: Time) {
        if time > self.now {
            (self.now, self.polls_at_this_instant) = (time, 0);
        }
        while let Some(due) = self.script.first_entry().filter(|entry| *entry.key() <= self.now) {
            self.ready.extend(due.remove());
        }
    }

    pub(super) fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.polls_at_this_instant += 1;
        if self.polls_at_this_instant > SPIN_LIMIT {
            self.polls_at_this_instant = 0;
            return Err(deadlock_error(
                "the simulated loop spins: a million polls passed no time. Clear the readiness \
                 that a handler has used up, or advance the clock",
            ));
        }
        if self.faults.should_inject(Fault::FailedPoll) {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        let spurious = !self.watched.is_empty() && self.faults.should_inject(Fault::SpuriousWake);
        let deadline = timeout.map_or(Time::MAX, |timeout| self.now + timeout);

        let mut batch = self.batch(None);
        let interrupted = batch.is_empty() && self.faults.should_inject(Fault::InterruptedPoll);
        while batch.is_empty() && (self.now < deadline || deadline == Time::MAX) {
            let next = self.script.keys().next().map_or(deadline, |&time| time.min(deadline));
            // Detect an endless sleep before injecting an early wake, which would otherwise keep a
            // deadlocked loop turning.
            if next == Time::MAX {
                return Err(deadlock_error(
                    "the simulated loop would sleep for ever: no timer is coming, and nothing \
                     that it watches is ready or scripted to be",
                ));
            }
            if spurious || interrupted {
                // Always advance the clock a little, so that timers fire even if every poll ends
                // early.
                let early = self.faults.below(next.as_nanos() - self.now.as_nanos());
                self.advance_to(Time::from_nanos(next.as_nanos() - early));
                batch = self.batch(None);
                break;
            }
            self.advance_to(next);
            batch = self.batch(None);
        }

        if interrupted && batch.is_empty() {
            return Err(io::Error::from_raw_os_error(libc::EINTR));
        }
        if spurious {
            let position = self.faults.below(self.watched.len() as u64) as usize;
            batch = self.batch(Some(self.watched[position].0));
        }
        if self.faults.should_inject(Fault::ShuffledOrder) {
            for last in 1..batch.len() {
                batch.swap(last, self.faults.below(last as u64 + 1) as usize);
            }
        }
        fired.extend(batch);
        Ok(())
    }

    /// Returns the descriptors that are both watched and ready, with `spurious` counted as ready.
    fn batch(&self, spurious: Option<RawFd>) -> Vec<(RawFd, Mask)> {
        let report = |&(fd, mask): &(RawFd, Mask)| {
            let ready = if spurious == Some(fd) { mask } else { mask & *self.ready.get(&fd)? };
            (!ready.is_empty()).then_some((fd, ready))
        };
        self.watched.iter().filter_map(report).collect()
    }
}

fn deadlock_error(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::Deadlock, why)
}
