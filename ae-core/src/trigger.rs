//! A time event that is due whenever any thread says so.

use std::fmt;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;
use std::sync::Arc;

use crate::hook::Handler;
use crate::waker::Waker;
use crate::{ApiState, EventLoop, HandlerKind, Io, Result};

/// A flag that any thread can set, for [`EventLoop::add_trigger`]. Its clones share the flag, and
/// keep its descriptor open.
#[derive(Clone)]
pub struct Trigger(pub(crate) Arc<Waker>);

impl Trigger {
    /// Sets the flag. This never allocates, and makes a system call only if the loop is asleep or
    /// [embedded](EventLoop::embed_fd).
    pub fn set(&self) {
        self.0.wake();
    }

    /// Clears the flag. Look for work afterwards, because another thread may have set it just before.
    pub fn clear(&self) {
        self.0.clear();
    }
}

impl AsFd for Trigger {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.ends[0].as_fd()
    }
}

impl fmt::Debug for Trigger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Trigger").field("is_set", &self.0.is_woken()).finish()
    }
}

/// # Triggers
impl<S, B: ApiState> EventLoop<S, B> {
    /// Adds a time event that is due for as long as its [`Trigger`] is set. It is for a library that
    /// has a queue of its own, such as an executor. Programs want a [handle](Self::handle).
    ///
    /// `handler` runs once in a turn, after the timers, so a trigger that a file handler or a timer
    /// sets is served in that same turn. It is `Fn` because a nested turn re-enters it.
    /// [`after_fork`](Self::after_fork) sets every trigger.
    ///
    /// The trigger counts as a watched descriptor until it is [removed](Self::remove). While it is
    /// [disabled](Self::disable) the loop does not wait for it, but still serves it.
    ///
    /// ```
    /// # let mut el = ae_select::EventLoop::<()>::new()?;
    /// let key = el.add_trigger(|el, _| el.stop())?;
    /// let trigger = el.get(key)?.clone();
    /// std::thread::spawn(move || trigger.set());
    /// el.run(&mut ())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a descriptor cannot be opened or watched.
    pub fn add_trigger(
        &mut self,
        handler: impl Fn(&mut Self, &mut S) + 'static,
    ) -> Result<Io<Trigger>>
    where
        S: 'static,
    {
        let (waker, handler): (_, Rc<dyn Handler<S, B>>) = (self.wakers.open()?, Rc::new(handler));
        // The file handler owns the time event, so that both go when the trigger is removed.
        let owned = (Arc::clone(&waker), Rc::clone(&handler));
        self.watch_waker(&waker, Some(&handler), move |_, _, _| {
            let (waker, _time_event) = &owned;
            waker.drain();
        })
    }

    /// Calls the handlers of the triggers that are set, and returns how many there were.
    pub(crate) fn run_triggers(&mut self, state: &mut S) -> usize {
        let (mut ran, mut first, end) = (0, 0, self.serials.cutoff());
        // A handler may add or remove triggers, so progress is tracked by serial and not by index.
        while let Some((serial, handler)) = self.wakers.entries.iter().find_map(|entry| {
            let serial = Some(entry.io.serial).filter(|serial| (first..end).contains(serial))?;
            let handler = entry.time_event.as_ref()?.upgrade()?;
            (entry.is_woken() && self.contains(entry.io)).then_some((serial, handler))
        }) {
            (ran, first, self.stats.timers) = (ran + 1, serial + 1, self.stats.timers + 1);
            self.timed(state, (HandlerKind::Timer, handler.name(), None), |el, s| handler(el, s));
        }
        ran
    }
}
