//! Finding out that a child has exited: by its pidfd, or else by asking it.

use std::io;
use std::os::fd::OwnedFd;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use super::{Awaited, Notice, sys};
use crate::serial::Serial;
use crate::signal::Subscription;
use crate::waker::BATCH;
use crate::{ApiState, EventLoop, HandlerKind, Io, Signal};

/// Further children are polled, so that a thousand of them leave the program its descriptors.
const MAX_PIDFDS: usize = 64;

/// How late the exit of a polled child is seen when no `SIGCHLD` comes.
const POLL_INTERVAL: Duration = Duration::from_millis(250);

impl<S, B: ApiState> EventLoop<S, B> {
    /// The waker's handler. Signals merge, so one says nothing of which children have gone.
    pub(super) fn poll_children(&mut self, state: &mut S) {
        let Some(children) = &mut self.children else {
            return;
        };
        children.waker.clear();
        let (mut ended, mut new, mut any_polled) = (Vec::new(), Vec::new(), false);
        for (&serial, Awaited { child, notice, .. }) in &mut children.awaited {
            match notice {
                Notice::Pidfd(_) => continue,
                Notice::Undecided => child.stdin = None,
                Notice::Polled => {}
            }
            match child.try_wait().transpose() {
                Some(status) => ended.push((serial, status)),
                // It is not reaped, so its number is still its own and a pidfd can be opened.
                None if *notice == Notice::Undecided => new.push((serial, child.id())),
                None => any_polled = true,
            }
            if ended.len() == BATCH {
                break;
            }
        }
        // Come back for any that a panic or the bound leaves out. `Child` keeps its status.
        if ended.len() > 1 {
            children.waker.wake();
        }
        for (serial, pid) in new {
            any_polled |= !self.watch_pidfd(serial, pid);
        }
        if any_polled {
            self.poll_again_later();
        }
        self.unwatch_if_childless();
        for (serial, status) in ended {
            self.report_exit(state, serial, status);
        }
    }

    /// Makes sure that both `SIGCHLD` and a timer will wake the waker.
    fn poll_again_later(&mut self) {
        let Some(mut children) = self.children.take() else {
            return;
        };
        if children.sigchld.is_none() {
            // The timer makes up for a refusal.
            children.sigchld = Subscription::new(Signal::CHLD, Arc::clone(&children.waker)).ok();
            if children.sigchld.is_some() {
                // A signal may have come and gone since the children were asked.
                children.waker.wake();
            }
        }
        children.next_poll.get_or_insert_with(|| {
            self.call_in_background(self.now() + POLL_INTERVAL, |el, _| {
                if let Some(children) = &mut el.children {
                    children.next_poll = None;
                    children.waker.wake();
                }
            })
        });
        self.children = Some(children);
    }

    /// Returns false, and leaves the child to be polled, if a pidfd cannot be opened or watched.
    fn watch_pidfd(&mut self, serial: Serial, pid: u32) -> bool {
        let has_room = self.children.as_ref().is_some_and(|all| all.pidfds < MAX_PIDFDS);
        let pidfd = has_room.then(|| sys::open_pidfd(pid)).flatten();
        let io = pidfd.and_then(|pidfd| self.add(pidfd).ok()).filter(|&io| {
            let watched = self.on_readable(io, move |el, state, _| el.reap(state, serial, io));
            watched.inspect_err(|_| _ = self.remove(io)).is_ok()
        });
        if let Some(children) = &mut self.children
            && let Some(awaited) = children.awaited.get_mut(&serial)
        {
            awaited.notice = io.map_or(Notice::Polled, Notice::Pidfd);
            children.pidfds += usize::from(io.is_some());
        }
        io.is_some()
    }

    /// Leaves the child to be polled, if it had a pidfd.
    pub(super) fn close_pidfd(&mut self, serial: Serial) {
        if let Some(children) = &mut self.children
            && let Some(awaited) = children.awaited.get_mut(&serial)
            && let Notice::Pidfd(io) = awaited.notice
        {
            awaited.notice = Notice::Polled;
            children.pidfds -= 1;
            // If the backend refuses, the pidfd's handler tries again.
            _ = self.remove(io);
        }
    }

    /// A pidfd's handler.
    fn reap(&mut self, state: &mut S, serial: Serial, io: Io<OwnedFd>) {
        let awaited = self.children.as_mut().and_then(|all| all.awaited.get_mut(&serial));
        let Some(awaited) = awaited.filter(|awaited| awaited.notice == Notice::Pidfd(io)) else {
            return drop(self.remove(io));
        };
        match awaited.child.try_wait().transpose() {
            Some(status) => self.report_exit(state, serial, status),
            // A debugger can hold on to a child that has exited. Its pidfd stays readable
            // meanwhile, and would make the loop spin.
            None => {
                self.close_pidfd(serial);
                self.poll_again_later();
            }
        }
    }

    fn report_exit(&mut self, state: &mut S, serial: Serial, status: io::Result<ExitStatus>) {
        if let Some(Awaited { name, handler, .. }) = self.take_child(serial) {
            let who = (HandlerKind::ChildExit, name, None);
            self.timed(state, who, |el, state| handler(el, state, status));
        }
    }
}
