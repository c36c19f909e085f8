//! Signals as ordinary handlers.

use std::any::type_name_of_val;
use std::cell::OnceCell;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use signal_hook_registry::{FORBIDDEN, SigId};

use crate::Trigger;
use crate::error::Cause;
use crate::waker::Waker;
use crate::{ApiState, Error, EventLoop, HandlerKind, Io, Result, fork};

/// A signal, for [`EventLoop::on_signal`] and [`EventLoop::signal_child`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signal(i32);

impl Signal {
    /// `SIGHUP`: the terminal has gone or, by custom, reload the configuration.
    pub const HUP: Signal = Signal(libc::SIGHUP);
    /// `SIGINT`: Ctrl-C.
    pub const INT: Signal = Signal(libc::SIGINT);
    /// `SIGQUIT`: Ctrl-Backslash.
    pub const QUIT: Signal = Signal(libc::SIGQUIT);
    /// `SIGTERM`: a request to end.
    pub const TERM: Signal = Signal(libc::SIGTERM);
    /// `SIGKILL`, which can be sent and not handled.
    pub const KILL: Signal = Signal(libc::SIGKILL);
    /// `SIGUSR1`, which means what the program likes.
    pub const USR1: Signal = Signal(libc::SIGUSR1);
    /// `SIGUSR2`, which means what the program likes.
    pub const USR2: Signal = Signal(libc::SIGUSR2);
    /// `SIGCHLD`. [`EventLoop::on_child_exit`] is usually handier.
    pub const CHLD: Signal = Signal(libc::SIGCHLD);
    /// `SIGWINCH`: the terminal has a new size.
    pub const WINCH: Signal = Signal(libc::SIGWINCH);

    /// The signal with this number. The number is checked when a handler is set.
    pub const fn from_raw(number: i32) -> Signal {
        Signal(number)
    }

    /// The signal's number on this system.
    pub const fn as_raw(self) -> i32 {
        self.0
    }
}

/// A name such as `SIGTERM` for the constants here, and `signal 14` for the rest.
impl fmt::Display for Signal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match *self {
            Signal::HUP => "SIGHUP",
            Signal::INT => "SIGINT",
            Signal::QUIT => "SIGQUIT",
            Signal::TERM => "SIGTERM",
            Signal::KILL => "SIGKILL",
            Signal::USR1 => "SIGUSR1",
            Signal::USR2 => "SIGUSR2",
            Signal::CHLD => "SIGCHLD",
            Signal::WINCH => "SIGWINCH",
            Signal(number) => return write!(f, "signal {number}"),
        })
    }
}

/// The key of a signal handler, for [`EventLoop::remove_signal`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SignalId(Io<Trigger>);

/// A registered signal action, which wakes `waker` on each signal until the subscription is
/// dropped.
pub(crate) struct Subscription {
    waker: Arc<Waker>,
    /// The pid of the process that caught the signal, or zero. Storing the pid keeps a forked child
    /// from mistaking its parent's signal for its own. The fork generation would not work, because
    /// a signal can arrive before the atfork handler has incremented it.
    caught_by: Arc<AtomicU32>,
    id: SigId,
    generation: usize,
}

impl Subscription {
    pub(crate) fn new(Signal(number): Signal, waker: Arc<Waker>) -> Result<Subscription> {
        // `FORBIDDEN` lacks `SIGBUS`. As with the other faults, returning from its handler would
        // only run the faulting instruction again.
        if FORBIDDEN.contains(&number) || number == libc::SIGBUS {
            return Err(Error::new(Cause::ForbiddenSignal(number)));
        }
        let caught_by = Arc::new(AtomicU32::new(0));
        let shared = (Arc::clone(&waker), Arc::clone(&caught_by));
        let action = move || {
            shared.1.store(current_pid(), Ordering::Release);
            shared.0.wake();
        };
        // SAFETY: the action uses only atomics, `getpid` and `write`, which are async-signal-safe.
        let registered = unsafe { signal_hook_registry::register(number, action) };
        let id = registered.map_err(|error| match error.raw_os_error() {
            Some(libc::EINVAL) => Error::new(Cause::UnknownSignal(number)),
            _ => Error::system("handle a signal", None, error),
        })?;
        Ok(Subscription { waker, caught_by, id, generation: fork::generation() })
    }

    /// Clears the waker, and returns whether this process caught the signal since the last call.
    fn take_pending(&self) -> bool {
        self.waker.clear();
        self.caught_by.swap(0, Ordering::AcqRel) == current_pid()
    }

    fn is_inherited(&self) -> bool {
        self.generation != fork::generation()
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        // Unregistering takes the registry's lock, which another thread may have held at the fork.
        // So a forked child leaves an inherited action registered, and ignores its wakes.
        if !self.is_inherited() {
            signal_hook_registry::unregister(self.id);
        }
    }
}

/// The pid, bypassing the C library's cache. A signal can reach a forked child before the C library
/// has cleared its cached pid, so `getpid` may return the parent's pid on macOS and on glibc before
/// 2.25.
fn current_pid() -> u32 {
    #[cfg(any(target_os = "linux", target_os = "macos"))]
    {
        #[cfg(target_os = "linux")]
        const GETPID: libc::c_long = libc::SYS_getpid;
        // The number is from xnu's `syscalls.master`.
        #[cfg(target_os = "macos")]
        const GETPID: libc::c_int = 20;
        // The `getpid` of nix calls the C library, so make the system call directly.
        // SAFETY: the call takes no argument and cannot fail.
        unsafe { libc::syscall(GETPID) as u32 }
    }
    #[cfg(not(any(target_os = "linux", target_os = "macos")))]
    std::process::id()
}

/// # Signals
impl<S, B: ApiState> EventLoop<S, B> {
    /// Calls `handler` in an ordinary turn after the process has got `signal`.
    ///
    /// Every handler of the signal is called, in this loop and in others. Signals that come close
    /// together may give one call. Each handler counts as a watched descriptor.
    ///
    /// The signal's default action is never restored, even after the handler is removed.
    ///
    /// ```
    /// # use ae_core::Signal;
    /// # let mut el = ae_select::EventLoop::<()>::new()?;
    /// el.on_signal(Signal::TERM, |el, _, _| el.stop())?;
    /// # std::process::Command::new("sh").args(["-c", "kill $PPID"]).status()?;
    /// el.run(&mut ())?;
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If there is no such signal, or it is `SIGKILL`, `SIGSTOP`, `SIGSEGV`, `SIGBUS`, `SIGILL` or
    /// `SIGFPE`, or a descriptor cannot be opened or watched.
    pub fn on_signal(
        &mut self,
        signal: Signal,
        mut handler: impl FnMut(&mut Self, &mut S, Signal) + 'static,
    ) -> Result<SignalId> {
        let waker = self.wakers.open()?;
        let slot = Rc::new(OnceCell::new());
        let subscription = Rc::clone(&slot);
        let label = (HandlerKind::Signal, type_name_of_val(&handler), None);
        let io = self.watch_waker(&waker, None, move |el, state, _| {
            if subscription.get().is_some_and(Subscription::take_pending) {
                el.timed(state, label, |el, state| handler(el, state, signal));
            }
        })?;
        // Subscribe last, because replacing the signal's default action cannot be undone.
        match Subscription::new(signal, waker) {
            Ok(subscription) => drop(slot.set(subscription)),
            Err(error) => return self.remove(io).and(Err(error)),
        }
        Ok(SignalId(io))
    }

    /// Removes a signal handler. It is not called again, even in the turn under way.
    ///
    /// # Errors
    ///
    /// If the key is stale, or the backend refuses.
    pub fn remove_signal(&mut self, id: SignalId) -> Result<()> {
        if !self.contains(id.0) {
            return Err(Error::new(Cause::Stale("signal handler")));
        }
        self.remove(id.0).map(drop)
    }
}
