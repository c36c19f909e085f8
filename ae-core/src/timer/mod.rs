//! Time events: the calls that users make, and the pass that runs what is due.

mod buckets;
mod handler;
mod heap;
mod wheel;

use std::rc::Rc;
use std::time::Duration;

pub(crate) use self::handler::Handler;
use crate::error::Cause;
use crate::{ApiState, Error, EventLoop, HandlerKind, Result, Time};

pub(crate) type Timers<S, B> = wheel::Wheel<Handler<S, B>>;

/// The key of a timer. Once the timer has ended the key is stale, and never refers to another
/// timer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TimerId(wheel::Key);

/// What a time handler wants next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Next {
    /// End the timer and drop its handler.
    #[doc(alias = "AE_NOMORE")]
    Stop,
    /// Run again after this delay, counted from the handler's return.
    After(Duration),
    /// Run again at this time. `event.deadline() + period` gives a period that does not drift.
    /// After a stall such a timer fires in a burst, once for each period that it has missed.
    At(Time),
}

/// Why a time handler was called.
#[derive(Clone, Copy, Debug)]
pub struct TimerEvent {
    id: TimerId,
    deadline: Time,
}

impl TimerEvent {
    /// The timer's key.
    pub fn id(self) -> TimerId {
        self.id
    }

    /// When the timer was due. This is never later than now.
    pub fn deadline(self) -> Time {
        self.deadline
    }
}

/// # Timers
impl<S, B: ApiState> EventLoop<S, B> {
    /// Calls `handler` when `delay` has passed, and again each time that its [`Next`] result asks.
    ///
    /// A timer never fires early. Due timers fire by deadline, and ties in order of creation. A
    /// timer that is set while timers are running waits for the next turn, even with no delay. If
    /// the handler panics, the timer stays due.
    ///
    /// Dropping the closure takes the place of ae's finalizer. The closure is dropped as soon as
    /// the timer has ended and its handler is not running, or else when the loop is dropped.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use ae_core::Next;
    /// # let mut el = ae_select::EventLoop::<u32>::new()?;
    /// const PERIOD: Duration = Duration::from_millis(1);
    /// el.add_timer(PERIOD, |_, ticks, event| {
    ///     *ticks += 1;
    ///     if *ticks < 3 { Next::At(event.deadline() + PERIOD) } else { Next::Stop }
    /// });
    ///
    /// let mut ticks = 0;
    /// el.run_until_idle(&mut ticks)?;
    /// assert_eq!(ticks, 3);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[inline]
    #[doc(alias = "aeCreateTimeEvent")]
    pub fn add_timer(
        &mut self,
        delay: Duration,
        handler: impl FnMut(&mut Self, &mut S, TimerEvent) -> Next + 'static,
    ) -> TimerId {
        self.add_timer_at(self.now() + delay, handler)
    }

    /// Like [`add_timer`](Self::add_timer), with a deadline. It does not read the clock.
    #[inline]
    pub fn add_timer_at(
        &mut self,
        deadline: Time,
        handler: impl FnMut(&mut Self, &mut S, TimerEvent) -> Next + 'static,
    ) -> TimerId {
        TimerId(self.timers.insert(self.serials.take(), deadline, Handler::repeating(handler)))
    }

    /// Calls `handler` once, when `delay` has passed. The handler may consume what it captured.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let mut el = ae_select::EventLoop::<String>::new()?;
    /// let news = String::from("later");
    /// el.call_after(Duration::from_millis(1), move |_, latest| *latest = news);
    ///
    /// let mut latest = String::new();
    /// el.run_until_idle(&mut latest)?;
    /// assert_eq!(latest, "later");
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn call_after(
        &mut self,
        delay: Duration,
        handler: impl FnOnce(&mut Self, &mut S) + 'static,
    ) -> TimerId {
        let handler = Handler::once(handler);
        let deadline = self.now() + delay;
        TimerId(self.timers.insert(self.serials.take(), deadline, handler))
    }

    /// Calls `handler` once, at `deadline`, for housekeeping that should not keep the loop running.
    /// [`run_until_idle`](Self::run_until_idle) does not wait for such a background timer, and
    /// [`timer_count`](Self::timer_count) leaves it out until it runs.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let mut el = ae_select::EventLoop::<Vec<u8>>::new()?;
    /// let later = el.now() + Duration::from_secs(3600);
    /// el.call_in_background(later, |_, cache| cache.shrink_to_fit());
    /// el.run_until_idle(&mut Vec::new())?; // returns at once
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn call_in_background(
        &mut self,
        deadline: Time,
        handler: impl FnOnce(&mut Self, &mut S) + 'static,
    ) -> TimerId {
        let token = Rc::clone(&self.background_token);
        let handler = Handler::once(move |el: &mut Self, state: &mut S| {
            drop(token);
            handler(el, state);
        });
        TimerId(self.timers.insert(self.serials.take(), deadline, handler))
    }

    /// How many background timers are set and have not started to run.
    pub(crate) fn background_count(&self) -> usize {
        Rc::strong_count(&self.background_token) - 1
    }

    /// Cancels a timer. If the timer's own handler calls this, the handler's result is ignored.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use ae_core::ErrorKind;
    /// # let mut el = ae_select::EventLoop::<()>::new()?;
    /// let timeout = el.call_after(Duration::from_secs(5), |el, _| el.stop());
    /// el.cancel_timer(timeout)?;
    /// assert_eq!(el.cancel_timer(timeout).unwrap_err().kind(), ErrorKind::StaleKey);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the timer has ended already.
    #[inline]
    #[doc(alias = "aeDeleteTimeEvent")]
    pub fn cancel_timer(&mut self, id: TimerId) -> Result<()> {
        self.timers.remove(id.0).map(drop).ok_or_else(stale)
    }

    /// Moves a timer's deadline to `delay` from now. If the timer's own handler calls this, the
    /// handler's result is ignored.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let mut el = ae_select::EventLoop::<()>::new()?;
    /// let idle = el.call_after(Duration::from_secs(5), |el, _| el.stop());
    /// let before = el.timer_deadline(idle)?;
    /// el.reset_timer(idle, Duration::from_secs(60))?;
    /// assert!(el.timer_deadline(idle)? > before);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the timer has ended.
    #[inline]
    pub fn reset_timer(&mut self, id: TimerId, delay: Duration) -> Result<()> {
        self.reset_timer_at(id, self.now() + delay)
    }

    /// Like [`reset_timer`](Self::reset_timer), with a deadline. It does not read the clock.
    ///
    /// # Errors
    ///
    /// If the timer has ended.
    #[inline]
    pub fn reset_timer_at(&mut self, id: TimerId, deadline: Time) -> Result<()> {
        self.timers.reset(id.0, deadline).ok_or_else(stale)
    }

    /// When a timer is due.
    ///
    /// # Errors
    ///
    /// If the timer has ended.
    pub fn timer_deadline(&self, id: TimerId) -> Result<Time> {
        self.timers.deadline(id.0).ok_or_else(stale)
    }

    /// How many timers there are, without those in the [background](Self::call_in_background).
    pub fn timer_count(&self) -> usize {
        self.timers.len() - self.background_count()
    }

    /// The timer pass (`processTimeEvents`). Returns how many timers ran.
    pub(crate) fn run_time_events(&mut self, state: &mut S) -> usize {
        if !self.timers.any_armed() {
            return 0;
        }
        let now = self.now();
        self.timers.advance(now);
        let mut ran = 0;
        while let Some((key, deadline, handler)) = self.timers.start_due(now) {
            let mut running =
                RunningTimer { el: self, key, next_deadline: Some(deadline), handler: None };
            let event = TimerEvent { id: TimerId(key), deadline };
            let handler = running.handler.insert(handler);
            let next = if running.el.measuring {
                let lateness = running.el.now() - deadline;
                running.el.stats.note_lateness(lateness);
                let label = (HandlerKind::Timer, handler.name(), None);
                running.el.timed(state, label, |el, state| handler.call(el, state, event))
            } else {
                handler.call(running.el, state, event)
            };
            running.next_deadline = match next {
                Next::Stop => None,
                Next::After(delay) => Some(running.el.now() + delay),
                Next::At(deadline) => Some(deadline),
            };
            ran += 1;
        }
        self.stats.timers += ran as u64;
        ran
    }
}

fn stale() -> Error {
    Error::new(Cause::Stale("timer"))
}

/// A guard for a handler that is out of the wheel while it runs. Dropping the guard, on return or
/// on unwind, passes the handler back to the wheel, which re-arms or ends the timer.
struct RunningTimer<'a, S, B> {
    el: &'a mut EventLoop<S, B>,
    key: wheel::Key,
    /// When to run the timer again. It starts as the old deadline, so a panic leaves the timer due.
    next_deadline: Option<Time>,
    handler: Option<Handler<S, B>>,
}

impl<S, B> Drop for RunningTimer<'_, S, B> {
    fn drop(&mut self) {
        if let Some(handler) = self.handler.take() {
            self.el.timers.finish(self.key, handler, self.next_deadline);
        }
    }
}
