//! The poll in the middle of a turn: whether to poll, the timeout, and the resulting batch.

use std::io;
use std::time::Duration;

use crate::backend::{Fired, MAX_WAIT};
use crate::serial::Serial;
use crate::{ApiState, Error, EventLoop, Result, Turn, busy_poll};

/// What one poll found. A turn owns its batch, so a nested turn cannot disturb it.
pub(crate) struct Batch {
    pub(crate) fired: Fired,
    /// The next serial at the time of the poll. A descriptor with this serial or a later one was
    /// added after the poll, so it must not get an event that was reported for its number.
    pub(crate) serial_cutoff: Serial,
}

/// # The poll
impl<S, B: ApiState> EventLoop<S, B> {
    /// How many descriptors the last poll found ready, or 0 if the turn of that poll handles no
    /// file events. In an [after-sleep hook](Self::after_sleep), the count shows how much work the
    /// current turn is about to do.
    ///
    /// ```
    /// # use ae_core::Turn;
    /// # let mut el = ae_select::EventLoop::<usize>::new()?;
    /// # let (socket, _peer) = std::os::unix::net::UnixStream::pair()?;
    /// # let socket = el.add(socket)?;
    /// el.on_writable(socket, |_, _, _| {})?;
    /// el.after_sleep(|el, load| *load = el.ready_count());
    ///
    /// let mut load = 0;
    /// el.turn(&mut load, Turn::FULL)?;
    /// assert_eq!(load, 1);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn ready_count(&self) -> usize {
        self.ready_count
    }

    /// Passes the batched changes of interest to the backend now. Every turn does that before its
    /// poll, so this is only for code that also polls the backend by other means.
    ///
    /// # Errors
    ///
    /// If the backend refuses a change. The refused change stays pending, and so do those after it.
    pub fn flush_interest(&mut self) -> Result<()> {
        self.files.flush(&mut self.backend)
    }

    #[inline]
    pub(crate) fn should_poll(&self, flags: Turn) -> bool {
        // With no descriptor the poll is still how the loop sleeps until a timer.
        let sleeps = flags.contains(Turn::TIME_EVENTS) && !flags.contains(Turn::DONT_WAIT);
        // A library may have output for a descriptor that it does not watch.
        let flushes = flags.contains(Turn::DONT_WAIT | Turn::BEFORE_SLEEP);
        self.files.any_wanted() || sleeps || flushes && self.has_last_hook() && self.io_count() > 0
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

    /// Polls the backend for up to `timeout`. A signal ends the sleep, and is not an error.
    #[inline]
    pub(crate) fn poll(&mut self, flags: Turn, timeout: Option<Duration>) -> Result<Batch> {
        let mut fired = self.spare_batches.pop().unwrap_or_default();
        fired.clear();
        self.ready_count = 0;
        self.cached_now.set(None);
        let timeout = self.begin_sleep(flags, timeout);
        let wait = if self.files.any_always_ready() { Some(Duration::ZERO) } else { timeout };
        let spin = flags.contains(Turn::FILE_EVENTS).then(|| self.busy_poll.begin(wait)).flatten();
        let polled = self.record_sleep_time(wait, |backend| match spin {
            Some(span) => busy_poll::spin(backend, span, &mut fired),
            None => backend.poll(wait, &mut fired),
        });
        self.end_sleep(&mut fired);
        self.busy_poll.record_poll(&fired);
        match polled {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                return Err(Error::system("poll for events", None, error));
            }
            _ => self.files.report_always_ready(&mut fired),
        }
        if flags.contains(Turn::FILE_EVENTS) {
            self.ready_count = fired.len();
        }
        // A turn without file events leaves ready descriptors unhandled, so every poll would return
        // at once. Sleep until the next timer, so that the caller does not spin.
        if !flags.contains(Turn::FILE_EVENTS)
            && !fired.is_empty()
            && timeout != Some(Duration::ZERO)
            && !self.has_woken(flags)
            && let Some(rest) = self.timeout(flags)
        {
            self.record_sleep_time(Some(rest), |backend| backend.sleep(rest));
        }
        Ok(Batch { fired, serial_cutoff: self.serials.cutoff() })
    }

    /// Keeps a batch's memory for a later poll.
    #[inline]
    pub(crate) fn recycle(&mut self, batch: Batch) {
        self.spare_batches.push(batch.fired);
    }
}
