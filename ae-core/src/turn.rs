//! One turn of the loop, and the loops around it.

use std::io;
use std::time::Duration;

use crate::backend::{Fired, MAX_WAIT};
use crate::hook::Stage;
use crate::{ApiState, Error, EventLoop, Result};

bitflags::bitflags! {
    /// What one [turn](EventLoop::turn) does.
    ///
    /// Later versions may add flags, so say [`FULL`](Self::FULL) and not `all()`.
    #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
    pub struct Turn: u8 {
        /// Call the handlers of ready descriptors.
        #[doc(alias = "AE_FILE_EVENTS")]
        const FILE_EVENTS = 1;
        /// Call the handlers of due timers, and sleep no longer than until the next one.
        #[doc(alias = "AE_TIME_EVENTS")]
        const TIME_EVENTS = 2;
        /// Do not sleep.
        #[doc(alias = "AE_DONT_WAIT")]
        const DONT_WAIT = 4;
        /// Call the before-sleep hooks.
        #[doc(alias = "AE_CALL_BEFORE_SLEEP")]
        const BEFORE_SLEEP = 8;
        /// Call the after-sleep hooks.
        #[doc(alias = "AE_CALL_AFTER_SLEEP")]
        const AFTER_SLEEP = 16;
    }
}

impl Turn {
    /// File events and time events, without the hooks.
    #[doc(alias = "AE_ALL_EVENTS")]
    pub const ALL_EVENTS: Turn = Turn::FILE_EVENTS.union(Turn::TIME_EVENTS);
    /// Both kinds of event and both hooks: the turn that [`EventLoop::run`] takes.
    pub const FULL: Turn = Turn::ALL_EVENTS.union(Turn::BEFORE_SLEEP).union(Turn::AFTER_SLEEP);
}

impl<S, B: ApiState> EventLoop<S, B> {
    /// Takes one turn, and returns how many descriptors fired plus how many timers ran.
    ///
    /// The order is: before-sleep hooks, poll, after-sleep hooks, file events, time events. The
    /// poll lasts until a descriptor is ready, the nearest timer is due or a signal comes.
    /// Readiness that `flags` leaves out is reported again by a later turn.
    ///
    /// With no descriptor watched, a turn that has [`Turn::DONT_WAIT`] or lacks
    /// [`Turn::TIME_EVENTS`] skips the poll and the hooks.
    ///
    /// A handler may call this. The nested turn neither calls nor wakes for a file or time handler
    /// that is running. Hooks are called again.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use ae_core::Turn;
    /// # let mut el = ae_select::EventLoop::<()>::new()?;
    /// el.call_after(Duration::ZERO, |_, _| println!("due"));
    /// el.call_after(Duration::from_secs(3600), |_, _| println!("not yet"));
    /// assert_eq!(el.turn(&mut (), Turn::FULL | Turn::DONT_WAIT)?, 1);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the poll fails, or the backend refuses a change of interest that was batched. No handler
    /// has run and nothing is lost: the next turn tries again.
    #[doc(alias = "aeProcessEvents")]
    pub fn turn(&mut self, state: &mut S, flags: Turn) -> Result<usize> {
        self.turn_unless(state, flags, |_| false)
    }

    /// Chooses between two copies of the turn, so that the plain one has no trace of measuring.
    #[inline]
    pub(crate) fn turn_unless(
        &mut self,
        state: &mut S,
        flags: Turn,
        finished: impl FnMut(&Self) -> bool,
    ) -> Result<usize> {
        if self.is_observed() {
            self.book_as_busy(|el| el.take_turn::<true>(state, flags, finished))
        } else {
            self.take_turn::<false>(state, flags, finished)
        }
    }

    /// The turn itself. It does not sleep if `finished` holds once the hooks have had their say.
    fn take_turn<const OBSERVED: bool>(
        &mut self,
        state: &mut S,
        flags: Turn,
        mut finished: impl FnMut(&Self) -> bool,
    ) -> Result<usize> {
        if !flags.intersects(Turn::ALL_EVENTS) {
            return Ok(0);
        }
        self.stats.turns += 1;
        self.files.suspend_running();
        let mut processed = 0;

        // With no descriptor the poll is still how the loop sleeps until a timer.
        let sleeps = flags.contains(Turn::TIME_EVENTS) && !flags.contains(Turn::DONT_WAIT);
        if self.files.any_wanted() || sleeps {
            if flags.contains(Turn::BEFORE_SLEEP) {
                self.call_hooks::<OBSERVED>(state, Stage::Before, Stage::LastBefore);
            }

            // Only now are interest and the timeout known, because a hook may have changed both.
            self.files.flush(&mut self.backend)?;
            let timeout = if finished(self) { Some(Duration::ZERO) } else { self.timeout(flags) };
            let mut fired = self.spare_batches.pop().unwrap_or_default();
            let polled = self.poll::<OBSERVED>(flags, timeout, &mut fired);
            // Whatever is added from here on cannot be what the poll saw, even with its number.
            let horizon = self.serials.horizon();

            // This runs after a failed poll too: it may take back a lock that the other released.
            if flags.contains(Turn::AFTER_SLEEP) {
                self.call_hooks::<OBSERVED>(state, Stage::After, Stage::After);
            }

            if polled.is_ok() && flags.contains(Turn::FILE_EVENTS) {
                self.stats.events += fired.len() as u64;
                self.files.warm(&fired);
                for (fd, ready) in fired.iter() {
                    self.dispatch::<OBSERVED>(state, fd, ready, horizon);
                }
                processed += fired.len();
            }
            self.spare_batches.push(fired);
            polled?;
        }

        if flags.contains(Turn::TIME_EVENTS) {
            processed += self.run_due_timers::<OBSERVED>(state);
        }
        Ok(processed)
    }

    /// How long the coming poll may last.
    pub(crate) fn timeout(&mut self, flags: Turn) -> Option<Duration> {
        if self.dont_wait || flags.contains(Turn::DONT_WAIT) {
            Some(Duration::ZERO)
        } else if flags.contains(Turn::TIME_EVENTS) {
            let deadline = self.timers.next_deadline()?;
            Some((deadline - self.now()).min(MAX_WAIT))
        } else {
            None
        }
    }

    pub(crate) fn poll<const OBSERVED: bool>(
        &mut self,
        flags: Turn,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> Result<()> {
        fired.clear();
        self.cached_now.set(None);
        let wait = if self.files.any_always_ready() { Some(Duration::ZERO) } else { timeout };
        match self.book_as_asleep::<OBSERVED, _>(wait, |backend| backend.poll(wait, fired)) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                return Err(Error::system("poll for events", None, error));
            }
            _ => self.files.report_always_ready(fired),
        }
        // Readiness that this turn will not serve must not make its caller spin until the timer.
        if !flags.contains(Turn::FILE_EVENTS)
            && !fired.is_empty()
            && timeout != Some(Duration::ZERO)
            && let Some(rest) = self.timeout(flags)
        {
            self.book_as_asleep::<OBSERVED, _>(Some(rest), |backend| backend.sleep(rest));
        }
        Ok(())
    }

    /// Clears any earlier stop request, and takes [full](Turn::FULL) turns until
    /// [`stop`](Self::stop).
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let mut el = ae_select::EventLoop::<()>::new()?;
    /// el.call_after(Duration::from_millis(1), |el, _| el.stop());
    /// el.run(&mut ())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a [turn](Self::turn) fails. The loop can be run again.
    #[doc(alias = "aeMain")]
    pub fn run(&mut self, state: &mut S) -> Result<()> {
        self.stop = false;
        while !self.stop {
            self.turn_unless(state, Turn::FULL, |el| el.stop)?;
        }
        Ok(())
    }

    /// Like [`run`](Self::run), but also returns once no descriptor is watched and no timer is set.
    /// A handle, a sender, a signal handler and an awaited child each count as a descriptor.
    ///
    /// The before-sleep hooks run once more after the last event, and may find more to wait for.
    ///
    /// # Errors
    ///
    /// If a [turn](Self::turn) fails. The loop can be run again.
    pub fn run_until_idle(&mut self, state: &mut S) -> Result<()> {
        self.stop = false;
        let mut idle = false;
        while !self.stop && !idle {
            self.turn_unless(state, Turn::FULL, |el| {
                idle = el.is_idle();
                idle || el.stop
            })?;
            idle &= self.is_idle();
        }
        Ok(())
    }

    fn is_idle(&self) -> bool {
        !self.files.any_watched() && !self.timers.any_armed()
    }
}
