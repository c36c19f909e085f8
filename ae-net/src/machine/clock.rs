//! The timeouts of a connection: how long it has been waiting, and when its timer has to fire.
//!
//! Activity only clears a start time, so events do not read the clock. The start time is filled in
//! when a deadline is next asked for, which is after the callbacks that the activity led to.

use std::time::Duration;

use ae_core::Time;

/// How long each kind of wait may last in the connection's present state.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Waits {
    /// The longest time without a byte moving in either direction.
    pub(super) idle: Option<Duration>,
    /// The longest time without input.
    pub(super) read: Option<Duration>,
    /// How long a full connection may go without progress before it resumes reading (rule 7).
    pub(super) stall: Option<Duration>,
    /// The interval between checks of something that the loop cannot watch, such as the kernel's
    /// send queue.
    pub(super) check: Option<Backoff>,
}

/// An interval that doubles from `first` until it reaches `longest`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Backoff {
    pub(super) first: Duration,
    pub(super) longest: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Expiry {
    Idle,
    Read,
    Stall,
}

const IDLE: usize = 0;
const READ: usize = 1;
const CHECK: usize = 2;
const NOT_STARTED: Time = Time::MAX;

pub(super) struct Clock {
    /// When each wait began, indexed by `IDLE`, `READ` and `CHECK`. The stall wait shares `READ`.
    starts: [Time; 3],
    /// Whether the idle wait and the read wait have each used their one extension.
    extended: [bool; 2],
    /// How many checks there have been since the last activity. Each doubles the backoff.
    checks: u8,
}

impl Clock {
    pub(super) fn new() -> Clock {
        Clock { starts: [NOT_STARTED; 3], extended: [false; 2], checks: 0 }
    }

    pub(super) fn restart_idle(&mut self) {
        (self.starts[IDLE], self.extended[IDLE]) = (NOT_STARTED, false);
    }

    pub(super) fn restart_read(&mut self) {
        (self.starts[READ], self.extended[READ]) = (NOT_STARTED, false);
    }

    pub(super) fn put_off(&mut self, time: Duration) {
        self.starts[IDLE] += time;
    }

    pub(super) fn restart_checks(&mut self) {
        (self.starts[CHECK], self.checks) = (NOT_STARTED, 0);
    }

    pub(super) fn note_check(&mut self) {
        (self.starts[CHECK], self.checks) = (NOT_STARTED, self.checks.saturating_add(1));
    }

    /// Starts the waits that apply, and returns the nearest deadline. The others are reset, unless
    /// they are only `suspended`.
    #[inline]
    pub(super) fn schedule(
        &mut self,
        waits: &Waits,
        suspended: bool,
        now: impl FnOnce() -> Time,
    ) -> Time {
        let applies =
            [waits.idle.is_some(), waits.read.or(waits.stall).is_some(), waits.check.is_some()];
        let starting = |wait: usize| applies[wait] && self.starts[wait] == NOT_STARTED;
        let now = if [IDLE, READ, CHECK].into_iter().any(starting) { now() } else { Time::MAX };
        let restarts = [Clock::restart_idle, Clock::restart_read, Clock::restart_checks];
        for (wait, restart) in restarts.into_iter().enumerate() {
            match applies[wait] {
                true => self.starts[wait] = self.starts[wait].min(now),
                false if suspended => {}
                false => restart(self),
            }
        }
        self.nearest(waits)
    }

    pub(super) fn nearest(&self, waits: &Waits) -> Time {
        let doubled = |b: Backoff| b.first.saturating_mul(1 << self.checks.min(16)).min(b.longest);
        (self.deadline(IDLE, waits.idle).min(self.deadline(CHECK, waits.check.map(doubled))))
            .min(self.deadline(READ, waits.read).min(self.deadline(READ, waits.stall)))
    }

    fn deadline(&self, wait: usize, length: Option<Duration>) -> Time {
        length.map_or(Time::MAX, |length| self.starts[wait] + length)
    }

    /// Returns the wait that has expired, if any. An idle or read timeout that is returned
    /// restarts.
    ///
    /// A timeout judges the peer, but the loop may have been too busy to read or to send. So the
    /// first time that a timeout expires it is extended by as long as the loop was late, and by at
    /// least one turn.
    pub(super) fn expire(&mut self, waits: &Waits, now: Time) -> Option<Expiry> {
        if self.deadline(READ, waits.stall) <= now {
            return Some(Expiry::Stall);
        }
        let (wait, length, expiry) =
            match self.deadline(READ, waits.read) <= self.deadline(IDLE, waits.idle) {
                true => (READ, waits.read?, Expiry::Read),
                false => (IDLE, waits.idle?, Expiry::Idle),
            };
        let deadline = self.starts[wait] + length;
        if now < deadline {
            return None;
        }
        if !self.extended[wait] {
            let late = now - deadline;
            self.starts[wait] += late + late.min(length);
            self.extended[wait] = true;
            return None;
        }
        (self.starts[wait], self.extended[wait]) = (NOT_STARTED, false);
        Some(expiry)
    }
}
