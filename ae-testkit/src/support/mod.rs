//! Helpers for writing checks. Each file of checks imports all of them.

mod process;
mod scale;
mod sockets;
mod spy;
mod threads;

use std::cell::Cell;
pub(crate) use std::io::{self, Read, Write};
pub(crate) use std::os::fd::AsRawFd;
use std::panic::{self, AssertUnwindSafe};
pub(crate) use std::rc::Rc;
pub(crate) use std::thread::sleep;
pub(crate) use std::time::Duration;

use ae_core::{ApiState, EventLoop};
pub(crate) use ae_core::{ErrorKind, Event, Io, Mask, Next, Time, TimerId, Turn};
pub(crate) use process::*;
pub(crate) use scale::scaled;
pub(crate) use socket2::Socket;
pub(crate) use sockets::*;
pub(crate) use spy::Spy;
pub(crate) use threads::{Thread, thread};

pub(crate) use crate::isolate::skip;

/// The user state of every loop in a check: the words that its handlers have logged, in order.
pub(crate) type Log = Vec<&'static str>;
pub(crate) type El = EventLoop<Log, Box<dyn ApiState>>;

pub(crate) const NOTHING: [&str; 0] = [];
pub(crate) const ZERO: Duration = Duration::ZERO;
pub(crate) const MS: Duration = Duration::from_millis(1);
/// A short sleep, which is still long enough for another thread or process to act during it.
pub(crate) const SHORT_SLEEP: Duration = Duration::from_millis(20);
/// A delay that is longer than any check lasts.
pub(crate) const HOUR: Duration = Duration::from_secs(3600);
/// A full turn that does not sleep.
pub(crate) const NO_WAIT: Turn = Turn::FULL.union(Turn::DONT_WAIT);

type Factory<'a> = dyn Fn() -> io::Result<Box<dyn ApiState>> + 'a;

/// Creates the backends and loops for a check.
pub(crate) struct Kit<'a> {
    factory: &'a Factory<'a>,
    /// Whether a backend has been created before. A refusal skips the check only on the first
    /// attempt, and fails it on any later one.
    has_created_backend: Cell<bool>,
}

impl<'a> Kit<'a> {
    pub(crate) fn new(factory: &'a Factory<'a>) -> Self {
        crate::memlock::forgo_scarce_locked_memory();
        Kit { factory, has_created_backend: Cell::new(false) }
    }

    pub(crate) fn backend(&self) -> Box<dyn ApiState> {
        use io::ErrorKind::{PermissionDenied, Unsupported};
        let first = !self.has_created_backend.replace(true);
        (self.factory)().unwrap_or_else(|error| match error.kind() {
            Unsupported | PermissionDenied if first => {
                skip(&format!("the system refuses the backend: {error}"))
            }
            _ => panic!("cannot create the backend: {error}"),
        })
    }

    pub(crate) fn el(&self) -> El {
        El::with_backend(self.backend())
    }

    /// Creates a loop, and a [`Spy`] that records the loop's calls to its backend.
    pub(crate) fn el_with_spy(&self) -> (El, Rc<Spy>) {
        let spy = Rc::new(Spy::default());
        (El::with_backend(spy.wrap(self.backend())), spy)
    }
}

/// Takes one turn, and returns what its handlers logged.
#[track_caller]
pub(crate) fn turn(el: &mut El, flags: Turn) -> Log {
    let mut log = Log::new();
    el.turn(&mut log, flags).unwrap();
    log
}

/// Runs the loop until it is idle, and returns what its handlers logged.
#[track_caller]
pub(crate) fn run_until_idle(el: &mut El) -> Log {
    let mut log = Log::new();
    el.run_until_idle(&mut log).unwrap();
    log
}

/// Asserts that nothing fires, and that one turn sleeps all the way to a timer.
#[track_caller]
pub(crate) fn assert_sleeps(el: &mut El) {
    timer(el, SHORT_SLEEP, "slept");
    assert_eq!(turn(el, Turn::ALL_EVENTS), ["slept"], "the sleep was cut short");
}

/// Panics on purpose. This bypasses the panic hook, which would put a message in the check's
/// report.
pub(crate) fn planned_panic() {
    panic::resume_unwind(Box::new("on purpose"));
}

/// Asserts that a turn unwinds, and that [`planned_panic`] is the cause.
#[track_caller]
pub(crate) fn assert_turn_panics(el: &mut El, flags: Turn) {
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| turn(el, flags)));
    assert_eq!(outcome.expect_err("nothing panicked").downcast_ref(), Some(&"on purpose"));
}

/// Returns a file handler that only logs `word`.
pub(crate) fn log_word<T>(word: &'static str) -> impl FnMut(&mut El, &mut Log, Event<T>) {
    move |_, log, _| log.push(word)
}

/// A file handler that logs which directions are ready.
pub(crate) fn log_ready<T>(_: &mut El, log: &mut Log, event: Event<T>) {
    log.push(["none", "read", "write", "both"][usize::from(event.ready().bits())]);
}

/// Sets a one-shot timer that logs `word`.
pub(crate) fn timer(el: &mut El, delay: Duration, word: &'static str) -> TimerId {
    el.call_after(delay, move |_, log| log.push(word))
}

/// Sets hooks that log "before" and "after".
pub(crate) fn add_logging_hooks(el: &mut El) {
    el.before_sleep(|_, log| log.push("before"));
    el.after_sleep(|_, log| log.push("after"));
}

/// Adds a socket with nothing to read and no handler, and returns its key and its peer.
pub(crate) fn idle_socket(el: &mut El) -> (Io<Socket>, Socket) {
    let (socket, peer) = unix_pair();
    (el.add(socket).unwrap(), peer)
}

/// Like [`idle_socket`], but the socket is readable as well as writable.
pub(crate) fn ready_socket(el: &mut El) -> (Io<Socket>, Socket) {
    let (io, peer) = idle_socket(el);
    send(&peer);
    (io, peer)
}

#[track_caller]
pub(crate) fn assert_refused<T>(result: ae_core::Result<T>, kind: ErrorKind) {
    assert_eq!(result.err().map(|error| error.kind()), Some(kind));
}

pub(crate) fn sorted(mut log: Log) -> Log {
    log.sort_unstable();
    log
}
