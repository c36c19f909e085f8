//! A future that waits on one of the loop's timers.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ae_core::{ApiState, EventLoop, TimerId, Trigger};

thread_local! {
    /// The timer requests of the loop that is polling a future on this thread.
    static CURRENT: RefCell<Weak<TimerRequests>> = const { RefCell::new(Weak::new()) };
}

/// Waits until `delay` has passed on the loop's clock, counted from the first poll.
///
/// The future sets a timer on the loop that first polls it, and dropping the future cancels that
/// timer. Even with a zero delay, the future yields so that the loop can take a turn.
///
/// ```
/// use ae_task::{Tasks, sleep};
/// use std::time::Duration;
///
/// let mut el = ae_auto::EventLoop::<()>::new()?;
/// let due = el.now() + Duration::from_millis(2);
/// el.spawn(sleep(Duration::from_millis(2)), move |el, _, _| assert!(el.now() >= due))?;
/// el.run_until_idle(&mut ())?;
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Panics
///
/// If the future is first polled outside a future that was given to [`spawn`](crate::Tasks::spawn).
pub fn sleep(delay: Duration) -> Sleep {
    Sleep { delay, timer: None }
}

/// The future that [`sleep`] returns.
#[must_use = "a future does nothing unless it is awaited"]
pub struct Sleep {
    delay: Duration,
    timer: Option<Rc<Timer>>,
}

struct Timer {
    requests: Weak<TimerRequests>,
    /// The loop's timer, from when it is set until it fires.
    id: Cell<Option<TimerId>>,
    /// The waker to call when the timer fires, or `None` once it has fired.
    waker: RefCell<Option<Waker>>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let delay = self.delay;
        let timer = self.timer.get_or_insert_with(|| Timer::request(delay, context.waker()));
        match &mut *timer.waker.borrow_mut() {
            Some(waker) => waker.clone_from(context.waker()),
            None => return Poll::Ready(()),
        }
        Poll::Pending
    }
}

impl fmt::Debug for Sleep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sleep").field("delay", &self.delay).finish_non_exhaustive()
    }
}

impl Timer {
    fn request(delay: Duration, waker: &Waker) -> Rc<Timer> {
        let requests = CURRENT.with_borrow(Weak::upgrade).expect(
            "`ae_task::sleep` has no loop to wait on: await it in a future given to `Tasks::spawn`",
        );
        let timer = Rc::new(Timer {
            requests: Rc::downgrade(&requests),
            id: Cell::new(None),
            waker: RefCell::new(Some(waker.clone())),
        });
        requests.to_set.borrow_mut().push((delay, Rc::downgrade(&timer)));
        timer
    }

    fn fire(&self) {
        self.id.set(None);
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let (Some(id), Some(requests)) = (self.id.get(), self.requests.upgrade()) {
            requests.to_cancel.borrow_mut().push(id);
            requests.trigger.set();
        }
    }
}

/// The timers that futures want set or cancelled. A `Sleep` does not know the type of its
/// loop, so the scheduler applies these requests after the poll.
pub(crate) struct TimerRequests {
    /// A `Sleep` can be dropped outside a poll, and then asks for a pass of the scheduler.
    trigger: Trigger,
    to_set: RefCell<Vec<(Duration, Weak<Timer>)>>,
    to_cancel: RefCell<Vec<TimerId>>,
}

impl TimerRequests {
    pub(crate) fn new(trigger: Trigger) -> Self {
        TimerRequests { trigger, to_set: RefCell::default(), to_cancel: RefCell::default() }
    }

    /// Calls `poll` with `self` as the thread's current requests, so that each [`Sleep`] that
    /// starts during the call registers here.
    pub(crate) fn enter<T>(self: &Rc<Self>, poll: impl FnOnce() -> T) -> T {
        struct Restore(Weak<TimerRequests>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(std::mem::take(&mut self.0));
            }
        }
        let _outer = Restore(CURRENT.replace(Rc::downgrade(self)));
        poll()
    }

    #[inline]
    pub(crate) fn apply<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) {
        if !self.to_cancel.borrow().is_empty() || !self.to_set.borrow().is_empty() {
            self.apply_all(el);
        }
    }

    fn apply_all<S, B: ApiState>(&self, el: &mut EventLoop<S, B>) {
        for id in self.to_cancel.borrow_mut().drain(..) {
            // Ignore a stale key: the timer may have fired since the `Sleep` was dropped.
            _ = el.cancel_timer(id);
        }
        for (delay, weak) in self.to_set.borrow_mut().drain(..) {
            let Some(timer) = weak.upgrade() else { continue };
            // Use a background timer. The pending task already keeps the loop running, and a
            // `Sleep` that outlives its task must not.
            let id = el.call_in_background(el.now() + delay, move |_, _| {
                weak.upgrade().inspect(|timer| timer.fire());
            });
            timer.id.set(Some(id));
        }
    }
}
