//! The loop's state, and the calls that concern all of it.

use std::any::Any;
use std::cell::Cell;
use std::fmt;
use std::rc::Rc;

use crate::backend::Fired;
use crate::busy_poll::BusyPoll;
use crate::child::Children;
use crate::error::Cause;
use crate::file::Files;
use crate::hook::Hooks;
use crate::remote::Posts;
use crate::serial::Serials;
use crate::slow::SlowReport;
use crate::timer::Timers;
use crate::waker::Wakers;
use crate::{ApiState, Error, Result, Stats, Time};

/// An event loop on the backend `B`, whose handlers share a state `S`.
///
/// Every handler gets `(&mut EventLoop, &mut S, event)`, and may do anything with the loop: add,
/// remove or replace any event, its own included, or run a nested [`turn`](Self::turn). If a
/// handler panics, the panic unwinds to the caller and the loop stays usable, with no timer or
/// registration lost.
///
/// | to | call |
/// | --- | --- |
/// | watch a descriptor | [`add`](Self::add), then [`on_readable`](Self::on_readable) or [`on_writable`](Self::on_writable) |
/// | run something later | [`add_timer`](Self::add_timer) |
/// | run something in every turn | [`before_sleep`](Self::before_sleep), [`after_sleep`](Self::after_sleep) |
/// | hear from other threads | [`handle`](Self::handle), [`channel`](Self::channel) |
/// | hear of signals and children | [`on_signal`](Self::on_signal), [`on_child_exit`](Self::on_child_exit) |
/// | see where the time goes | [`stats`](Self::stats), [`on_slow_handler`](Self::on_slow_handler) |
/// | run inside another loop | [`prepare_sleep`](Self::prepare_sleep) |
/// | start and end | [`run`](Self::run), [`stop`](Self::stop) |
///
/// A loop stays on the thread that made it. Keys such as [`Io`](crate::Io) and
/// [`TimerId`](crate::TimerId) are plain values: dropping one removes nothing.
///
/// Dropping the loop (`aeDeleteEventLoop`) drops its handlers and closes the objects that it owns.
#[doc(alias = "aeEventLoop", alias = "aeDeleteEventLoop")]
pub struct EventLoop<S, B> {
    // Fields drop in order. `backend` comes first, so that it stops watching the descriptors before
    // `files` closes them.
    pub(crate) backend: B,
    pub(crate) files: Files<S, B>,
    pub(crate) timers: Timers<S, B>,
    /// Counts the background timers: each holds a clone of this `Rc` until it runs or is cancelled.
    pub(crate) background_token: Rc<()>,
    pub(crate) hooks: Hooks<S, B>,
    pub(crate) wakers: Wakers<S, B>,
    pub(crate) posts: Option<Posts<S, B>>,
    pub(crate) children: Option<Box<Children<S, B>>>,
    pub(crate) extensions: Vec<Box<dyn Any>>,
    pub(crate) serials: Serials,
    /// Event buffers that no turn is using, kept for reuse. There is one for each level to which
    /// turns have been nested.
    pub(crate) spare_batches: Vec<Fired>,
    pub(crate) ready_count: usize,
    pub(crate) busy_poll: BusyPoll,
    pub(crate) cached_now: Cell<Option<Time>>,
    pub(crate) stats: Stats,
    pub(crate) slow_report: Option<SlowReport<S>>,
    /// The setting of [`EventLoop::measure_time`], which takes effect when a turn begins.
    pub(crate) measure_time: bool,
    /// Whether the innermost turn measures time. This is decided when that turn begins.
    pub(crate) measuring: bool,
    pub(crate) set_size: usize,
    pub(crate) dont_wait: bool,
    pub(crate) stop: bool,
}

/// # The loop as a whole
impl<S, B: ApiState> EventLoop<S, B> {
    /// Makes an empty loop, whose set size is so large that it limits no descriptor.
    ///
    /// # Errors
    ///
    /// If the system refuses the backend.
    #[doc(alias = "aeCreateEventLoop")]
    pub fn new() -> Result<Self> {
        let backend = B::create().map_err(|e| Error::system("create the event loop", None, e))?;
        Ok(Self::with_backend(backend))
    }

    /// Makes a loop on a backend that you have configured, and that watches nothing yet.
    pub fn with_backend(backend: B) -> Self {
        EventLoop {
            timers: Timers::new(backend.now()),
            background_token: Rc::new(()),
            backend,
            files: Files::new(),
            hooks: Hooks::new(),
            wakers: Wakers::new(),
            posts: None,
            children: None,
            extensions: Vec::new(),
            serials: Serials::default(),
            spare_batches: Vec::new(),
            ready_count: 0,
            busy_poll: BusyPoll::default(),
            cached_now: Cell::new(None),
            stats: Stats::default(),
            slow_report: None,
            measure_time: false,
            measuring: false,
            set_size: i32::MAX as usize,
            dont_wait: false,
            stop: false,
        }
    }

    /// The backend.
    pub fn backend(&self) -> &B {
        &self.backend
    }

    /// The multiplexer's name, such as `"epoll"`.
    #[doc(alias = "aeGetApiName")]
    pub fn backend_name(&self) -> &'static str {
        self.backend.name()
    }

    /// Reads the clock that timers run on.
    #[inline]
    pub fn now(&self) -> Time {
        self.backend.now()
    }

    /// The time, read from the clock on the first call after each poll and cached until the next
    /// poll.
    ///
    /// This is cheaper than [`now`](Self::now), but lags by as long as handlers have run since the
    /// clock was read. It suits timeouts that are postponed on every message:
    /// `el.reset_timer_at(timer, el.cached_now() + IDLE)`.
    #[inline]
    pub fn cached_now(&self) -> Time {
        self.cached_now.get().unwrap_or_else(|| {
            let now = self.now();
            self.cached_now.set(Some(now));
            now
        })
    }

    /// The bound on descriptor numbers: [`add`](Self::add) refuses one at or above it.
    #[doc(alias = "aeGetSetSize")]
    pub fn set_size(&self) -> usize {
        self.set_size
    }

    /// Changes the [set size](Self::set_size). A large set size costs no memory.
    ///
    /// # Errors
    ///
    /// If a descriptor in the loop would not fit, or the backend refuses.
    #[doc(alias = "aeResizeSetSize")]
    pub fn resize(&mut self, set_size: usize) -> Result<()> {
        if let Some(fd) = self.files.highest().filter(|&fd| fd as usize >= set_size) {
            return Err(Error::new(Cause::SetSizeTooSmall(fd, set_size)));
        }
        let resized = self.backend.resize(set_size);
        resized.map_err(|e| Error::system("change the set size", None, e))?;
        self.files.truncate(set_size);
        self.set_size = set_size;
        Ok(())
    }

    /// While `dont_wait` is set, no turn sleeps. Setting it in a before-sleep hook already affects
    /// the turn that runs the hook.
    #[doc(alias = "aeSetDontWait")]
    pub fn set_dont_wait(&mut self, dont_wait: bool) {
        self.dont_wait = dont_wait;
    }

    /// Makes [`run`](Self::run) return once the turn under way has finished.
    #[doc(alias = "aeStop")]
    pub fn stop(&mut self) {
        self.stop = true;
    }

    /// Rebuilds the backend in a forked child, keeping every descriptor, timer and hook.
    ///
    /// A child must either drop the loop that it inherits, or call this method before any other.
    /// Any other use can affect kernel objects that the child shares with the parent.
    ///
    /// The child's handles, senders and signal handlers then reach the child's loop. Messages and
    /// signals from before the fork, and child processes, stay with the parent.
    ///
    /// # Errors
    ///
    /// If the system refuses the new backend. You may then drop the loop or call this method again.
    pub fn after_fork(&mut self) -> Result<()> {
        let renewed = self.wakers.renew();
        renewed.map_err(|e| Error::system("replace a waker after a fork", None, e))?;
        let watched = self.files.backend_interest();
        // SAFETY: the backend already watches these descriptors, and the file table keeps them open
        // until `del_event`, as `add_event` requires.
        let rebuilt = unsafe { self.backend.after_fork(&watched) };
        rebuilt.map_err(|e| Error::system("rebuild the backend after a fork", None, e))?;
        self.disown_children();
        Ok(())
    }
}

impl<S, B: ApiState> fmt::Debug for EventLoop<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventLoop")
            .field("backend", &self.backend.name())
            .field("descriptors", &self.io_count())
            .field("timers", &self.timer_count())
            .finish_non_exhaustive()
    }
}
