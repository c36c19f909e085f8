//! The backend behind a lock, so that another thread can poll it while the loop serves events.
//!
//! Valkey needs this: an I/O thread calls `aePoll`, and the main thread serves the result in a
//! later turn, in place of a poll of its own.

use std::os::fd::RawFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{cell::Cell, io, mem};

use ae_auto::Auto;
use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask};

#[derive(Debug)]
struct State {
    backend: Auto,
    /// The ready descriptors that the last poll outside a turn found.
    found: Fired,
    /// The descriptors that were deleted since `found` was filled. Their events in `found` are
    /// stale, because their numbers may be in use again.
    deleted: Vec<RawFd>,
    /// Whether another thread asked for a poll that only the loop's thread can make, as on
    /// io_uring.
    poll_requested: bool,
}

// SAFETY: the backend was built as movable, and the lock lets one thread at a time use it.
unsafe impl Send for State {}

impl State {
    fn forget_found(&mut self) {
        self.found.clear();
        self.deleted.clear();
    }
}

/// The side of the backend that any thread may use.
#[derive(Clone, Debug)]
pub(crate) struct Poller(Arc<Mutex<State>>);

impl Poller {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Polls outside a turn, keeps the result for [`Source::Found`], and returns its length.
    pub(crate) fn poll(
        &self,
        timeout: Option<Duration>,
        on_loop_thread: bool,
    ) -> io::Result<usize> {
        let state = &mut *self.lock();
        state.forget_found();
        if !on_loop_thread && state.backend.arms_on_polling_thread() {
            state.poll_requested = true;
            return Ok(0);
        }
        match state.backend.poll(timeout, &mut state.found) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => Err(error),
            _ => Ok(state.found.len()),
        }
    }
}

/// Where a turn gets its ready descriptors.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Source {
    /// The turn polls the backend itself.
    #[default]
    Poll,
    /// The turn serves what the last [`Poller::poll`] found.
    Found,
    /// The turn serves nothing, because the program's poll has found nothing or is still under way.
    Nothing,
}

/// The loop's side of the backend.
#[derive(Debug)]
pub(crate) struct Backend {
    pub(crate) poller: Poller,
    /// Where the next poll gets its descriptors. That poll resets this to [`Source::Poll`].
    pub(crate) source: Cell<Source>,
    /// Whether the descriptor that is about to be added was just deleted, and only changes
    /// direction.
    pub(crate) is_direction_swap: Cell<bool>,
    name: &'static str,
    capacity: usize,
    /// Whether the last turn served descriptors that only the next poll will arm again.
    needs_rearming: bool,
}

impl ApiState for Backend {
    fn create() -> io::Result<Backend> {
        let default = if cfg!(target_os = "linux") { "epoll" } else { "auto" };
        let backend = Auto::builder().default_name(default).movable(true).build()?;
        let (name, capacity) = (backend.name(), backend.capacity());
        let state =
            State { backend, found: Fired::new(), deleted: Vec::new(), poll_requested: false };
        Ok(Backend {
            poller: Poller(Arc::new(Mutex::new(state))),
            source: Cell::default(),
            is_direction_swap: Cell::default(),
            name,
            capacity,
            needs_rearming: false,
        })
    }

    fn name(&self) -> &'static str {
        self.name
    }

    fn capacity(&self) -> usize {
        self.capacity
    }

    fn resize(&mut self, set_size: usize) -> io::Result<()> {
        self.poller.lock().backend.resize(set_size)
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        let backend = &mut self.poller.lock().backend;
        // On io_uring, examining the descriptor anew takes a fifth of the time of a client that
        // swaps direction after every event.
        if self.is_direction_swap.get() && old.is_empty() {
            // SAFETY: the caller keeps `fd` open until `del_event` or the backend's drop.
            return unsafe { backend.add_event_again(fd, new) };
        }
        // SAFETY: the caller keeps `fd` open until `del_event` or the backend's drop.
        unsafe { backend.add_event(fd, old, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        let state = &mut *self.poller.lock();
        if !state.found.is_empty() {
            state.deleted.push(fd);
        }
        state.backend.del_event(fd, old)
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let state = &mut *self.poller.lock();
        let requested = mem::take(&mut state.poll_requested);
        let result = match self.source.take() {
            Source::Poll => {
                state.forget_found();
                state.backend.poll(timeout, fired)
            }
            _ if requested => state.backend.poll(Some(Duration::ZERO), fired),
            Source::Found => {
                state.deleted.sort_unstable();
                let is_current = |(fd, _): &(RawFd, Mask)| state.deleted.binary_search(fd).is_err();
                fired.extend(state.found.iter().filter(is_current));
                state.forget_found();
                Ok(())
            }
            // Poll only to arm the descriptors that were last served. Left unarmed through a pause,
            // they would be reported ahead of others that became ready earlier. The next poll finds
            // again what this one drops.
            Source::Nothing if self.needs_rearming => {
                let result = state.backend.poll(Some(Duration::ZERO), fired);
                fired.clear();
                result
            }
            Source::Nothing => Ok(()),
        };
        self.needs_rearming = !fired.is_empty() && state.backend.arms_on_polling_thread();
        result
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        // SAFETY: the caller keeps each of `watched` open until `del_event` or the backend's drop.
        unsafe { self.poller.lock().backend.after_fork(watched) }
    }
}
