//! Exits of child processes as ordinary handlers.

mod reap;
mod sys;

use std::any::type_name_of_val;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::OwnedFd;
use std::process::{Child, ExitStatus};
use std::sync::Arc;

use libc::pid_t;

use crate::Trigger;
use crate::error::Cause;
use crate::serial::Serial;
use crate::signal::Subscription;
use crate::waker::Waker;
use crate::{AddError, ApiState, Error, EventLoop, Io, Result, Signal, TimerId, fork};

/// The key of a child process that a loop waits for. The key is stale once the exit handler is
/// called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChildId(Serial);

type Handler<S, B> = Box<dyn FnOnce(&mut EventLoop<S, B>, &mut S, io::Result<ExitStatus>)>;

struct AwaitedChild<S, B> {
    child: Child,
    exit_watch: ExitWatch,
    name: &'static str,
    handler: Handler<S, B>,
}

/// How the loop detects a child's exit.
#[derive(Clone, Copy, PartialEq)]
enum ExitWatch {
    /// The child is new. The next turn picks one of the other variants, unless the child has exited
    /// by then.
    Undecided,
    /// The loop watches a pidfd, which becomes readable when the child exits.
    Pidfd(Io<OwnedFd>),
    /// The loop calls `try_wait` after each `SIGCHLD`, and at intervals in case that signal is
    /// lost.
    Polled,
}

/// The state for awaiting child processes. A loop has it only while there is a child to await.
pub(crate) struct Children<S, B> {
    awaited: BTreeMap<Serial, AwaitedChild<S, B>>,
    /// A wake makes the loop call `try_wait` on every child that has no pidfd.
    waker: Arc<Waker>,
    io: Io<Trigger>,
    pidfd_count: usize,
    /// The `SIGCHLD` subscription, made when the first child becomes [polled](ExitWatch::Polled).
    sigchld: Option<Subscription>,
    poll_timer: Option<TimerId>,
    /// The fork generation of the process that is the parent of these children.
    generation: usize,
}

/// # Child processes
impl<S, B: ApiState> EventLoop<S, B> {
    /// Takes a child process, and calls `handler` once the child has exited and been reaped. The
    /// child may have exited already. No other child is reaped. Dropping the loop neither kills nor
    /// reaps the child.
    ///
    /// On Linux the loop watches a pidfd. Without a pidfd the loop handles `SIGCHLD`, and also
    /// polls the child's status four times a second, so the exit is seen even if that signal is
    /// blocked or other code has replaced its handler.
    ///
    /// The handler gets an error if something else has reaped the child. The kernel reaps children
    /// while `SIGCHLD` is ignored or has `SA_NOCLDWAIT`, so this call undoes both settings for the
    /// whole process.
    ///
    /// As with [`Child::wait`], a piped standard input is closed, so that the child does not wait
    /// for input. To keep the pipe, take it from the child before the loop's next poll.
    ///
    /// The child's pipes may still hold output when `handler` is called. Read each pipe to its end
    /// before you stop the loop.
    ///
    /// ```
    /// # use std::process::Command;
    /// # let mut el = ae_select::EventLoop::<Option<i32>>::new()?;
    /// let child = Command::new("sh").args(["-c", "exit 3"]).spawn()?;
    /// el.on_child_exit(child, |_, code, status| *code = status.ok().and_then(|s| s.code()))?;
    ///
    /// let mut code = None;
    /// el.run_until_idle(&mut code)?;
    /// assert_eq!(code, Some(3));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a descriptor cannot be opened or watched. The error holds the child.
    pub fn on_child_exit(
        &mut self,
        child: Child,
        handler: impl FnOnce(&mut Self, &mut S, io::Result<ExitStatus>) + 'static,
    ) -> Result<ChildId, AddError<Child>> {
        let children = match self.children.take().map_or_else(|| self.watch_children(), Ok) {
            Ok(children) => self.children.insert(children),
            Err(error) => return Err(AddError { error, object: child }),
        };
        let (serial, name) = (self.serials.take(), type_name_of_val(&handler));
        let (exit_watch, handler) = (ExitWatch::Undecided, Box::new(handler));
        children.awaited.insert(serial, AwaitedChild { child, exit_watch, name, handler });
        children.waker.wake();
        sys::keep_exit_statuses();
        Ok(ChildId(serial))
    }

    /// Sends `signal` to a child. If the child has exited already, nothing is sent and its exit
    /// handler is still called. So the signal never reaches a process that has reused the pid.
    ///
    /// ```
    /// # use ae_core::Signal;
    /// # use std::{os::unix::process::ExitStatusExt, process::Command};
    /// # let mut el = ae_select::EventLoop::<Option<i32>>::new()?;
    /// let child = Command::new("sleep").arg("60").spawn()?;
    /// let child = el.on_child_exit(child, |_, cause, status| *cause = status.unwrap().signal())?;
    /// el.signal_child(child, Signal::TERM)?;
    ///
    /// let mut cause = None;
    /// el.run_until_idle(&mut cause)?;
    /// assert_eq!(cause, Some(Signal::TERM.as_raw()));
    /// assert!(el.signal_child(child, Signal::KILL).is_err());
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the key is stale, something else has reaped the child, or the system refuses the signal.
    pub fn signal_child(&mut self, id: ChildId, signal: Signal) -> Result<()> {
        self.kill(id, signal, |pid| pid)
    }

    /// Like [`signal_child`](Self::signal_child), for the process group of a child that was started
    /// with [`process_group(0)`](std::os::unix::process::CommandExt::process_group). The signal
    /// reaches the child's own children too, for as long as the child itself has not exited.
    ///
    /// # Errors
    ///
    /// As for [`signal_child`](Self::signal_child), or if the child does not lead a group.
    pub fn signal_child_group(&mut self, id: ChildId, signal: Signal) -> Result<()> {
        self.kill(id, signal, |pid| -pid)
    }

    fn kill(&mut self, id: ChildId, signal: Signal, target: fn(pid_t) -> pid_t) -> Result<()> {
        let refused = |error| Error::system("signal a child", None, error);
        let child = self.child_mut(id)?;
        // A child's pid cannot be reused until the child is reaped, so `kill` hits no other
        // process.
        if child.try_wait().map_err(refused)?.is_none()
            // The `kill` of nix takes only named signals, which leaves out the real-time ones.
            // SAFETY: `kill` takes two integers, and touches no memory.
            && unsafe { libc::kill(target(child.id() as pid_t), signal.as_raw()) } < 0
        {
            return Err(refused(io::Error::last_os_error()));
        }
        Ok(())
    }

    /// Borrows a child, for its process id or its pipes. A piped standard input is available only
    /// until the loop's next poll after [`on_child_exit`](Self::on_child_exit).
    ///
    /// # Errors
    ///
    /// If the key is stale.
    pub fn child_mut(&mut self, id: ChildId) -> Result<&mut Child> {
        let awaited = self.children.as_mut().and_then(|children| children.awaited.get_mut(&id.0));
        awaited.map(|awaited| &mut awaited.child).ok_or_else(stale)
    }

    /// Stops waiting for a child, drops its exit handler and returns the child.
    ///
    /// # Errors
    ///
    /// If the key is stale.
    pub fn remove_child(&mut self, id: ChildId) -> Result<Child> {
        self.take_child(id.0).map(|awaited| awaited.child).ok_or_else(stale)
    }

    fn watch_children(&mut self) -> Result<Box<Children<S, B>>> {
        let waker = self.wakers.open()?;
        let io = self.watch_waker(&waker, None, |el, state, _| el.poll_children(state))?;
        Ok(Box::new(Children {
            awaited: BTreeMap::new(),
            waker,
            io,
            pidfd_count: 0,
            sigchld: None,
            poll_timer: None,
            generation: fork::generation(),
        }))
    }

    fn take_child(&mut self, serial: Serial) -> Option<AwaitedChild<S, B>> {
        self.close_pidfd(serial);
        let awaited = self.children.as_mut()?.awaited.remove(&serial);
        self.unwatch_if_childless();
        awaited
    }

    fn unwatch_if_childless(&mut self) {
        let Some(mut children) = self.children.take_if(|children| children.awaited.is_empty())
        else {
            return;
        };
        children.sigchld = None;
        if let Some(timer) = children.poll_timer.take() {
            _ = self.cancel_timer(timer);
        }
        if self.remove(children.io).is_err() {
            // Keep the state and wake the waker, so that the next turn retries the removal.
            self.children.insert(children).waker.wake();
        }
    }

    /// In a forked child, forgets the inherited children, because only their parent can wait for
    /// them.
    pub(crate) fn disown_children(&mut self) {
        let generation = fork::generation();
        if let Some(children) =
            self.children.as_mut().filter(|children| children.generation != generation)
        {
            children.generation = generation;
            let inherited: Vec<Serial> = children.awaited.keys().copied().collect();
            inherited.into_iter().for_each(|serial| drop(self.take_child(serial)));
        }
    }
}

fn stale() -> Error {
    Error::new(Cause::Stale("child"))
}
