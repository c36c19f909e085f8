//! One turn of the loop, and the `run` methods that repeat it.

use std::time::Duration;

use crate::{ApiState, EventLoop, Result};

bitflags::bitflags! {
    /// What one [turn](EventLoop::turn) does.
    ///
    /// Later versions may add flags, so use [`FULL`](Self::FULL) and not `all()`.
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

/// # Turns
impl<S, B: ApiState> EventLoop<S, B> {
    /// Takes one turn, and returns how many descriptors fired plus how many timers ran.
    ///
    /// The order is: before-sleep hooks, poll, after-sleep hooks, file events, time events. The
    /// poll lasts until a descriptor is ready, the nearest timer is due or a signal comes, or
    /// until a [busy poll](Self::set_busy_poll) gives up.
    /// Readiness that `flags` leaves out is reported again by a later turn.
    ///
    /// With no descriptor watched, a turn that has [`Turn::DONT_WAIT`] or lacks
    /// [`Turn::TIME_EVENTS`] skips the poll and the hooks. The one exception is described at
    /// [`last_before_sleep`](Self::last_before_sleep).
    ///
    /// A handler may call this method to take a nested turn. The nested turn does not call a file
    /// or time handler that is already running, nor wake up for one. Hooks are called again.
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
        self.turn_with_sleep_check(state, flags, |_| false)
    }

    /// Takes a turn, which does not sleep if `skip_sleep` returns true after the before-sleep
    /// hooks.
    #[inline]
    pub(crate) fn turn_with_sleep_check(
        &mut self,
        state: &mut S,
        flags: Turn,
        skip_sleep: impl FnMut(&Self) -> bool,
    ) -> Result<usize> {
        self.record_busy_time(|el| el.take_turn(state, flags, skip_sleep))
    }

    /// The steps of one turn, as in Redis's `aeProcessEvents`.
    fn take_turn(
        &mut self,
        state: &mut S,
        flags: Turn,
        mut skip_sleep: impl FnMut(&Self) -> bool,
    ) -> Result<usize> {
        if !flags.intersects(Turn::ALL_EVENTS) {
            return Ok(0);
        }
        self.stats.turns += 1;
        self.files.suspend_running();
        let mut processed = 0;

        if self.should_poll(flags) {
            if flags.contains(Turn::BEFORE_SLEEP) {
                self.run_before_sleep(state);
            }

            // Flush interest and compute the timeout after the hooks, which may change both.
            self.files.flush(&mut self.backend)?;
            let timeout = if skip_sleep(self) { Some(Duration::ZERO) } else { self.timeout(flags) };
            let polled = self.poll(flags, timeout);

            // Run the after-sleep hooks even if the poll failed: Redis unlocks before the sleep and
            // locks again here.
            if flags.contains(Turn::AFTER_SLEEP) {
                self.run_after_sleep(state);
            }

            let batch = polled?;
            if flags.contains(Turn::FILE_EVENTS) {
                processed += self.run_file_events(state, &batch);
            }
            self.recycle(batch);
        }

        if flags.contains(Turn::TIME_EVENTS) {
            processed += self.run_time_events(state);
            if self.wakers.any_woken() {
                processed += self.run_triggers(state);
            }
        }
        Ok(processed)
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
            self.turn_with_sleep_check(state, Turn::FULL, |el| el.stop)?;
        }
        Ok(())
    }

    /// Like [`run`](Self::run), but also returns once no descriptor is watched and no timer is set.
    /// A handle, a sender, a signal handler and an awaited child each count as a descriptor, and a
    /// [background timer](Self::call_in_background) does not count.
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
            self.turn_with_sleep_check(state, Turn::FULL, |el| {
                idle = el.is_idle();
                idle || el.stop
            })?;
            idle &= self.is_idle();
        }
        Ok(())
    }

    fn is_idle(&self) -> bool {
        !self.files.any_watched()
            && self.timers.armed() == self.background_count()
            && !self.has_woken(Turn::TIME_EVENTS)
    }
}
