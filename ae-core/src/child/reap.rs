//! Detecting that a child has exited: through its pidfd, or else by polling with `try_wait`.

use std::io;
use std::os::fd::OwnedFd;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use super::{AwaitedChild, ExitWatch, sys};
use crate::serial::Serial;
use crate::signal::Subscription;
use crate::waker::MAX_CALLS_PER_TURN;
use crate::{ApiState, EventLoop, HandlerKind, Io, Signal};

/// The most pidfds that a loop opens. Further children are polled, so that a thousand children do
/// not use up the program's descriptors.
const MAX_PIDFDS: usize = 64;

/// The longest delay in seeing the exit of a polled child when no `SIGCHLD` arrives.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

impl<S, B: ApiState> EventLoop<S, B> {
    /// The waker's handler, which checks every child that has no pidfd. Signals coalesce, so a
    /// `SIGCHLD` does not tell which children have exited.
    pub(super) fn poll_children(&mut self, state: &mut S) {
        let Some(children) = &mut self.children else {
            return;
        };
        children.waker.clear();
        let (mut exited, mut new, mut any_polled) = (Vec::new(), Vec::new(), false);
        for (&serial, AwaitedChild { child, exit_watch, .. }) in &mut children.awaited {
            match exit_watch {
                ExitWatch::Pidfd(_) => continue,
                ExitWatch::Undecided => child.stdin = None,
                ExitWatch::Polled => {}
            }
            match child.try_wait().transpose() {
                Some(status) => exited.push((serial, status)),
                // The child is not reaped, so its pid is not reused and a pidfd can be opened.
                None if *exit_watch == ExitWatch::Undecided => new.push((serial, child.id())),
                None => any_polled = true,
            }
            if exited.len() == MAX_CALLS_PER_TURN {
                break;
            }
        }
        // Check again in the next turn, in case a handler panics or the limit per turn left
        // children out. `Child` caches its exit status, so `try_wait` can be repeated.
        if exited.len() > 1 {
            children.waker.wake();
        }
        for (serial, pid) in new {
            any_polled |= !self.watch_pidfd(serial, pid);
        }
        if any_polled {
            self.poll_again_later();
        }
        self.unwatch_if_childless();
        for (serial, status) in exited {
            self.report_exit(state, serial, status);
        }
    }

    /// Makes sure that both `SIGCHLD` and a timer will wake the waker.
    fn poll_again_later(&mut self) {
        let Some(mut children) = self.children.take() else {
            return;
        };
        if children.sigchld.is_none() {
            // If subscribing fails, the timer below still detects the exit.
            children.sigchld = Subscription::new(Signal::CHLD, Arc::clone(&children.waker)).ok();
            if children.sigchld.is_some() {
                // A `SIGCHLD` may have arrived between `try_wait` and subscribing, so check again.
                children.waker.wake();
            }
        }
        children.poll_timer.get_or_insert_with(|| {
            self.call_in_background(self.now() + POLL_INTERVAL, |el, _| {
                if let Some(children) = &mut el.children {
                    children.poll_timer = None;
                    children.waker.wake();
                }
            })
        });
        self.children = Some(children);
    }

    /// Returns false, and leaves the child to be polled, if a pidfd cannot be opened or watched.
    fn watch_pidfd(&mut self, serial: Serial, pid: u32) -> bool {
        let has_room =
            self.children.as_ref().is_some_and(|children| children.pidfd_count < MAX_PIDFDS);
        let pidfd = has_room.then(|| sys::open_pidfd(pid)).flatten();
        let io = pidfd.and_then(|pidfd| self.add(pidfd).ok()).filter(|&io| {
            let watched = self.on_readable(io, move |el, state, _| el.reap(state, serial, io));
            watched.inspect_err(|_| _ = self.remove(io)).is_ok()
        });
        if let Some(children) = &mut self.children
            && let Some(awaited) = children.awaited.get_mut(&serial)
        {
            awaited.exit_watch = io.map_or(ExitWatch::Polled, ExitWatch::Pidfd);
            children.pidfd_count += usize::from(io.is_some());
        }
        io.is_some()
    }

    /// Closes the child's pidfd, if it has one, and marks the child as polled.
    pub(super) fn close_pidfd(&mut self, serial: Serial) {
        if let Some(children) = &mut self.children
            && let Some(awaited) = children.awaited.get_mut(&serial)
            && let ExitWatch::Pidfd(io) = awaited.exit_watch
        {
            awaited.exit_watch = ExitWatch::Polled;
            children.pidfd_count -= 1;
            // If the backend refuses the removal, the pidfd's handler retries it.
            _ = self.remove(io);
        }
    }

    /// The handler of a readable pidfd: reaps the child and calls its exit handler.
    fn reap(&mut self, state: &mut S, serial: Serial, io: Io<OwnedFd>) {
        let awaited = self.children.as_mut().and_then(|children| children.awaited.get_mut(&serial));
        let Some(awaited) = awaited.filter(|awaited| awaited.exit_watch == ExitWatch::Pidfd(io))
        else {
            return drop(self.remove(io));
        };
        match awaited.child.try_wait().transpose() {
            Some(status) => self.report_exit(state, serial, status),
            // A debugger can keep an exited child from being reaped. The pidfd stays readable
            // meanwhile and would make the loop spin, so poll the child instead.
            None => {
                self.close_pidfd(serial);
                self.poll_again_later();
            }
        }
    }

    fn report_exit(&mut self, state: &mut S, serial: Serial, status: io::Result<ExitStatus>) {
        if let Some(AwaitedChild { name, handler, .. }) = self.take_child(serial) {
            let label = (HandlerKind::ChildExit, name, None);
            self.timed(state, label, |el, state| handler(el, state, status));
        }
    }
}
