//! One loop's tasks, from their spawning to their callbacks.
//!
//! Each poll and each callback runs in a timer of its own with no delay. So the loop's rules for
//! timers decide what a nested turn or a panic does, and a future that wakes itself waits for the
//! next turn. The scheduler never touches the loop after a callback, because the callback may have
//! replaced the loop.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::{self, PipeReader};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use ae_core::backend::Process;
use ae_core::{ApiState, EventLoop, HookId, Io, Mask};

use crate::error::catch_panic;
use crate::future::{BoxedFuture, LocalFuture, Outcome};
use crate::inbox::{Message, Receiver};
use crate::pool::{Limits, Pool, Work};
use crate::sleep::TimerRequests;
use crate::{TaskError, TaskId};

pub(crate) type Done<S, B> = Box<dyn FnOnce(&mut EventLoop<S, B>, &mut S, Outcome)>;

pub(crate) struct Scheduler<S, B> {
    /// The pool and the inbox, created for the first task and again for the first task after a
    /// fork.
    remote: RefCell<Option<Rc<Remote>>>,
    tasks: RefCell<BTreeMap<TaskId, Task<S, B>>>,
    timers: Rc<TimerRequests>,
    limits: Cell<Limits>,
    /// The scheduler's before-sleep hook. The hook is installed, and the pipe is watched, only
    /// while a task is pending.
    hook: Cell<Option<HookId>>,
}

struct Task<S, B> {
    /// `None` for blocking work.
    future: Option<LocalFuture>,
    lost_in_fork: bool,
    done: Done<S, B>,
}

/// What the loop shares with other threads, and a forked child must replace.
struct Remote {
    // Fields drop in order. `pool` comes first, so that no worker thread sends to a closed inbox.
    pool: Pool,
    inbox: Receiver,
    pipe: Io<Arc<PipeReader>>,
}

impl<S: 'static, B: ApiState> Scheduler<S, B> {
    /// The loop's scheduler, if it has one. Every use of the scheduler starts here, so this is
    /// where a fork is detected.
    pub(crate) fn find(el: &mut EventLoop<S, B>) -> Option<Rc<Self>> {
        let scheduler = Rc::clone(el.extension::<Rc<Self>>()?);
        scheduler.recover_from_fork(el);
        Some(scheduler)
    }

    pub(crate) fn find_or_create(el: &mut EventLoop<S, B>) -> Rc<Self> {
        Self::find(el).unwrap_or_else(|| {
            let scheduler = Rc::new(Scheduler {
                remote: RefCell::default(),
                tasks: RefCell::default(),
                timers: Rc::default(),
                limits: Cell::new(Limits::DEFAULT),
                hook: Cell::new(None),
            });
            el.set_extension(Rc::clone(&scheduler));
            scheduler
        })
    }

    fn remote(&self) -> Option<Rc<Remote>> {
        self.remote.borrow().clone()
    }

    pub(crate) fn change_limits(&self, change: impl FnOnce(Limits) -> Limits) {
        self.limits.set(change(self.limits.get()));
        if let Some(remote) = self.remote() {
            remote.pool.set_limits(self.limits.get());
        }
    }

    pub(crate) fn spawn_blocking(
        &self,
        el: &mut EventLoop<S, B>,
        work: Work,
        done: Done<S, B>,
    ) -> io::Result<TaskId> {
        let (id, remote) = (TaskId::next(), self.watch(el)?);
        if let Err((error, _work)) = remote.pool.submit(id, work) {
            self.unwatch_if_idle(el);
            return Err(with_context("start a thread for blocking work", error));
        }
        self.tasks.borrow_mut().insert(id, Task { future: None, lost_in_fork: false, done });
        Ok(id)
    }

    pub(crate) fn spawn(
        &self,
        el: &mut EventLoop<S, B>,
        future: BoxedFuture,
        done: Done<S, B>,
    ) -> io::Result<TaskId> {
        let (id, remote) = (TaskId::next(), self.watch(el)?);
        let (future, runnable) = LocalFuture::new(id, future, remote.inbox.sender());
        let future = Some(future);
        self.tasks.borrow_mut().insert(id, Task { future, lost_in_fork: false, done });
        Self::schedule(el, Message::Woken(id, runnable));
        Ok(id)
    }

    /// Cancels a task. Returns false if there is no such task.
    pub(crate) fn cancel(&self, el: &mut EventLoop<S, B>, id: TaskId) -> bool {
        let Some(task) = self.tasks.borrow_mut().remove(&id) else { return false };
        let work = self.remote().and_then(|remote| remote.pool.cancel(id));
        self.unwatch_if_idle(el);
        // Drop the user's values after the bookkeeping, because their destructors may panic.
        drop((task, work));
        // Drain the inbox. It may hold the task's result, which would stay there if this was the
        // last task.
        self.schedule_pending(el);
        true
    }

    /// Opens the inbox if need be, and makes the loop watch its pipe and run the scheduler's hook.
    fn watch(&self, el: &mut EventLoop<S, B>) -> io::Result<Rc<Remote>> {
        let remote = match self.remote() {
            Some(remote) => remote,
            None => self.open(el).map_err(|error| with_context("open a pipe for tasks", error))?,
        };
        if self.hook.get().is_none() {
            el.on_readable(remote.pipe, |el, _, _| Self::check_inbox(el))?;
            self.put_hook_last(el);
        }
        Ok(remote)
    }

    fn open(&self, el: &mut EventLoop<S, B>) -> io::Result<Rc<Remote>> {
        let (inbox, reader) = Receiver::open(Process::current()?)?;
        let pool = Pool::new(inbox.sender(), self.limits.get());
        let remote = Rc::new(Remote { pool, inbox, pipe: el.add(reader)? });
        self.remote.replace(Some(Rc::clone(&remote)));
        Ok(remote)
    }

    /// Installs the scheduler's hook after all others, because other libraries' hooks may wake a
    /// future. The hook detects a fork, and picks up wakes on a backend that does not poll the
    /// pipe, such as the simulator.
    fn put_hook_last(&self, el: &mut EventLoop<S, B>) {
        self.remove_hook(el);
        self.hook.set(Some(el.last_before_sleep(|el, _| Self::check_inbox(el))));
    }

    fn remove_hook(&self, el: &mut EventLoop<S, B>) {
        if let Some(hook) = self.hook.take() {
            el.remove_hook(hook).expect("nobody else has the hook's key");
        }
    }

    fn unwatch_if_idle(&self, el: &mut EventLoop<S, B>) {
        if self.tasks.borrow().is_empty()
            && let Some(remote) = self.remote()
        {
            self.remove_hook(el);
            el.disable(remote.pipe, Mask::READABLE).expect("nobody else has the pipe's key");
        }
    }

    /// In a forked child, releases the parent's pipe and pool, and fails every pending task.
    fn recover_from_fork(&self, el: &mut EventLoop<S, B>) {
        let inherited = self.remote.borrow_mut().take_if(|remote| remote.inbox.is_inherited());
        let Some(remote) = inherited else { return };
        self.remove_hook(el);
        if el.remove(remote.pipe).is_err() {
            // The backend refused the removal, so the pipe stays in the loop. Disable it, so that
            // the loop does not wait for it.
            _ = el.disable(remote.pipe, Mask::READABLE);
        }
        for (&id, task) in self.tasks.borrow_mut().iter_mut() {
            task.lost_in_fork = true;
            Self::schedule(el, Message::Ended(id, Err(TaskError::LOST_IN_FORK)));
        }
    }

    fn check_inbox(el: &mut EventLoop<S, B>) {
        if let Some(scheduler) = Self::find(el) {
            scheduler.schedule_pending(el);
        }
    }

    /// Applies the futures' timer requests, and sets a zero-delay timer for each message in the
    /// inbox. This runs no user code.
    fn schedule_pending(&self, el: &mut EventLoop<S, B>) {
        self.timers.apply(el);
        // Check for a fork again, because a future may have forked since `find` checked.
        if let Some(remote) = self.remote().filter(|remote| !remote.inbox.is_inherited()) {
            for message in remote.inbox.take() {
                // `async-task` schedules a cancelled task one last time, only so that it is
                // dropped.
                if !matches!(message, Message::Woken(id, _) if !self.tasks.borrow().contains_key(&id))
                {
                    Self::schedule(el, message);
                }
            }
        }
    }

    fn schedule(el: &mut EventLoop<S, B>, message: Message) {
        el.call_after(Duration::ZERO, move |el, state| {
            // The scheduler is not borrowed during the callback, which may drop the loop.
            let ended = Self::find(el).and_then(|scheduler| scheduler.handle_message(el, message));
            if let Some((done, outcome)) = ended {
                done(el, state, outcome);
            }
        });
    }

    /// Polls or ends the task that `message` names. If the task has ended, returns its callback and
    /// the outcome to pass to the callback.
    fn handle_message(
        &self,
        el: &mut EventLoop<S, B>,
        message: Message,
    ) -> Option<(Done<S, B>, Outcome)> {
        let (Message::Woken(id, _) | Message::Ended(id, _)) = message;
        let mut task = self.tasks.borrow_mut().remove(&id)?;
        let polled = match (message, &mut task.future) {
            _ if task.lost_in_fork => Poll::Ready(Err(TaskError::LOST_IN_FORK)),
            (Message::Ended(_, result), _) => Poll::Ready(result.map(|value| value as _)),
            (Message::Woken(_, runnable), Some(future)) => future.poll(runnable, &self.timers),
            (Message::Woken(..), None) => unreachable!("blocking work has no waker"),
        };
        let Poll::Ready(outcome) = polled else {
            self.tasks.borrow_mut().insert(id, task);
            self.schedule_pending(el);
            self.put_hook_last(el);
            return None;
        };
        let dropped = catch_panic(|| drop(task.future));
        self.schedule_pending(el);
        self.unwatch_if_idle(el);
        Some((task.done, outcome.and_then(|value| dropped.map(|()| value))))
    }
}

pub(crate) fn with_context(action: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {action}: {error}"))
}
