//! Exits of child processes as ordinary handlers.

use std::any::type_name_of_val;
use std::collections::BTreeMap;
use std::io;
use std::process::{Child, ExitStatus};
use std::sync::Arc;

use libc::pid_t;

use crate::error::Cause;
use crate::serial::Serial;
use crate::signal::Subscription;
use crate::waker::{BATCH, Waker, Watched};
use crate::{AddError, ApiState, Error, EventLoop, HandlerKind, Io, Result, Signal};

/// The key of a child process that a loop waits for. It is stale once the handler is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ChildId(Serial);

type Handler<S, B> = Box<dyn FnOnce(&mut EventLoop<S, B>, &mut S, io::Result<ExitStatus>)>;

struct Awaited<S, B> {
    child: Child,
    name: &'static str,
    handler: Handler<S, B>,
}

/// All of a loop's children share one waker, which is there only while they are.
pub(crate) struct Children<S, B> {
    awaited: BTreeMap<Serial, Awaited<S, B>>,
    sigchld: Subscription,
    io: Io<Watched>,
}

/// # Child processes
impl<S, B: ApiState> EventLoop<S, B> {
    /// Takes a child process, and calls `handler` once it has exited and been reaped, which may be
    /// so already. No other child is reaped. Dropping the loop neither kills nor reaps it.
    ///
    /// The handler gets an error if something else has reaped the child. This relies on `SIGCHLD`,
    /// so at least one thread must leave that signal unblocked.
    ///
    /// The child's pipes may still hold output then. Read each to its end before you stop the loop.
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
        children.awaited.insert(serial, Awaited { child, name, handler: Box::new(handler) });
        // Its signal may have come and gone.
        children.sigchld.waker.wake();
        Ok(ChildId(serial))
    }

    /// Sends `signal` to a child. If it has exited already, this does nothing and its handler is
    /// still called. So the signal never reaches a process that has taken over its number.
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
    /// with [`process_group(0)`](std::os::unix::process::CommandExt::process_group). That reaches the
    /// child's own children too, for as long as the child itself has not exited.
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
        // Until it is reaped, a child keeps its number.
        if child.try_wait().map_err(refused)?.is_none()
            // SAFETY: `kill` takes two integers, and touches no memory.
            && unsafe { libc::kill(target(child.id() as pid_t), signal.as_raw()) } < 0
        {
            return Err(refused(io::Error::last_os_error()));
        }
        Ok(())
    }

    /// Lends a child, for its process id or its pipes.
    ///
    /// # Errors
    ///
    /// If the key is stale.
    pub fn child_mut(&mut self, id: ChildId) -> Result<&mut Child> {
        let awaited = self.children.as_mut().and_then(|all| all.awaited.get_mut(&id.0));
        awaited.map(|awaited| &mut awaited.child).ok_or_else(stale)
    }

    /// Stops waiting for a child, drops its handler and gives it back.
    ///
    /// # Errors
    ///
    /// If the key is stale.
    pub fn remove_child(&mut self, id: ChildId) -> Result<Child> {
        self.take_child(id.0).map(|awaited| awaited.child).ok_or_else(stale)
    }

    fn watch_children(&mut self) -> Result<Box<Children<S, B>>> {
        let waker = Waker::new()?;
        let sigchld = Subscription::new(Signal::CHLD, Arc::clone(&waker))?;
        let io = self.watch_waker(&waker, |el, state, _| el.reap_children(state))?;
        Ok(Box::new(Children { awaited: BTreeMap::new(), sigchld, io }))
    }

    fn reap_children(&mut self, state: &mut S) {
        let Some(children) = &mut self.children else {
            return;
        };
        children.sigchld.waker.clear();
        // Signals merge, so one says nothing of which children have gone.
        let ended: Vec<_> = (children.awaited.iter_mut())
            .filter_map(|(&serial, awaited)| Some((serial, awaited.child.try_wait().transpose()?)))
            .take(BATCH)
            .collect();
        // Come back for any that a panic or the bound leaves out. `Child` keeps its status.
        if ended.len() > 1 {
            children.sigchld.waker.wake();
        }
        self.unwatch_if_childless();
        for (serial, status) in ended {
            if let Some(Awaited { name, handler, .. }) = self.take_child(serial) {
                let who = (HandlerKind::ChildExit, name, None);
                self.timed(state, who, |el, state| handler(el, state, status));
            }
        }
    }

    fn take_child(&mut self, serial: Serial) -> Option<Awaited<S, B>> {
        let awaited = self.children.as_mut()?.awaited.remove(&serial);
        self.unwatch_if_childless();
        awaited
    }

    fn unwatch_if_childless(&mut self) {
        if let Some(children) = self.children.take_if(|children| children.awaited.is_empty())
            && self.remove(children.io).is_err()
        {
            // The next turn tries again.
            self.children.insert(children).sigchld.waker.wake();
        }
    }

    /// After a fork they are the parent's children, which only it can wait for.
    pub(crate) fn disown_children(&mut self) {
        if let Some(children) = self.children.as_mut().filter(|all| all.sigchld.is_inherited()) {
            children.awaited.clear();
            self.unwatch_if_childless();
        }
    }
}

fn stale() -> Error {
    Error::new(Cause::Stale("child"))
}
