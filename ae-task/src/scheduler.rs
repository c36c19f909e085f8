//! One loop's tasks, from their spawning to their callbacks.

use std::cell::{Cell, Ref, RefCell};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::{io, ptr};

use ae_core::backend::Process;
use ae_core::{ApiState, EventLoop, Io, Mask, Trigger};

use crate::error::catch_panic;
use crate::future::{AnyFuture, LocalFuture, Outcome};
use crate::loan::Loan;
use crate::pool::{Limits, Pool, Work};
use crate::run_queue::RunQueue;
use crate::sleep::TimerRequests;
use crate::table::{Done, Table, Task};
use crate::{TaskError, TaskId};

pub(crate) struct Scheduler<S, B> {
    key: Io<Trigger>,
    trigger: Trigger,
    /// Whether the loop waits for the trigger, which it does only while a task is pending.
    is_awaited: Cell<bool>,
    remote: RefCell<Remote>,
    tasks: RefCell<Table<S, B>>,
    /// The number of the latest pass.
    pass: Cell<u64>,
    timers: Rc<TimerRequests>,
    pub(crate) loan: Loan<EventLoop<S, B>, S>,
}

/// What the loop shares with other threads, and a forked child must replace.
struct Remote {
    // Fields drop in order. `pool` comes first, so that no worker thread sends to a closed inbox.
    pool: Pool,
    queue: Rc<RunQueue>,
}

impl Remote {
    fn new(process: Process, trigger: &Trigger, limits: &Rc<Cell<Limits>>) -> Remote {
        let queue = RunQueue::new(process, trigger.clone());
        Remote { pool: Pool::new(Arc::clone(&queue.inbox.0), Rc::clone(limits)), queue }
    }
}

impl<S: 'static, B: ApiState> Scheduler<S, B> {
    pub(crate) fn find(el: &EventLoop<S, B>) -> Option<&Rc<Self>> {
        el.extension()
    }

    pub(crate) fn find_or_create(el: &mut EventLoop<S, B>) -> io::Result<Rc<Self>> {
        if let Some(scheduler) = Self::find(el) {
            return Ok(Rc::clone(scheduler));
        }
        let process = Process::current()?;
        let key = el.add_trigger(|el, state| {
            if let Some(scheduler) = Self::find(el).cloned() {
                scheduler.timers.enter(|| scheduler.run_pass(el, state));
            }
        });
        let key = key.map_err(|error| with_context("open a descriptor for tasks", error.into()))?;
        let trigger = el.get(key)?.clone();
        let scheduler = Rc::new(Scheduler {
            key,
            is_awaited: Cell::new(true),
            remote: RefCell::new(Remote::new(process, &trigger, &Limits::of(el))),
            tasks: RefCell::default(),
            pass: Cell::new(0),
            timers: Rc::new(TimerRequests::new(trigger.clone())),
            loan: Loan::new(),
            trigger,
        });
        el.set_extension(Rc::clone(&scheduler));
        // This hook only detects a fork.
        el.before_sleep(|el, _| _ = Self::find(el).map(|scheduler| scheduler.remote()));
        scheduler.settle(el);
        Ok(scheduler)
    }

    /// The pool and the queue. Every use of them starts here, so this is where a fork is detected.
    #[inline]
    fn remote(&self) -> Ref<'_, Remote> {
        if self.remote.borrow().queue.inbox.0.is_inherited() {
            self.recover_from_fork();
        }
        self.remote.borrow()
    }

    /// In a forked child, lets go of the parent's pool and queue, and fails every pending task.
    #[cold]
    fn recover_from_fork(&self) {
        let process = Process::current().expect("the parent has registered the fork handler");
        self.remote.replace_with(|old| Remote::new(process, &self.trigger, &old.pool.limits));
        let (tasks, queue) = (&mut *self.tasks.borrow_mut(), &self.remote.borrow().queue);
        queue.reserve(tasks.capacity());
        let mut lost: Vec<_> = tasks.iter_mut().collect();
        lost.sort_by_key(|task| task.id);
        for task in lost {
            task.is_lost_in_fork = true;
            queue.defer(task.id);
        }
    }

    pub(crate) fn apply_limits(&self) {
        self.remote().pool.apply_limits();
    }

    pub(crate) fn spawn_blocking(
        &self,
        el: &mut EventLoop<S, B>,
        work: Work,
        done: Done<S, B>,
    ) -> io::Result<TaskId> {
        self.await_trigger(el, true)?;
        let id = self.tasks.borrow().next_id();
        let submitted = self.remote().pool.submit(id, work);
        if let Err((error, _work)) = submitted {
            self.settle(el);
            return Err(with_context("start a thread for blocking work", error));
        }
        self.insert(id, None, done);
        Ok(id)
    }

    pub(crate) fn spawn(&self, future: Pin<Box<dyn AnyFuture>>, done: Done<S, B>) -> TaskId {
        let queue = &self.remote().queue;
        let id = self.tasks.borrow().next_id();
        self.insert(id, Some(LocalFuture::new(id, future, Arc::clone(&queue.inbox.0))), done);
        queue.defer(id);
        id
    }

    fn insert(&self, id: TaskId, future: Option<LocalFuture>, done: Done<S, B>) {
        let (tasks, pass) = (&mut *self.tasks.borrow_mut(), self.pass.get());
        let capacity = tasks.capacity();
        tasks.insert(Task { id, future, pass, is_overdue: false, is_lost_in_fork: false, done });
        if tasks.capacity() > capacity {
            self.remote.borrow().queue.reserve(tasks.capacity());
        }
    }

    fn remove(&self, id: TaskId) -> Option<Task<S, B>> {
        self.tasks.borrow_mut().remove(id)
    }

    /// Cancels a task. Returns false if there is no such task.
    pub(crate) fn cancel(&self, el: &mut EventLoop<S, B>, id: TaskId) -> bool {
        let Some(task) = self.remove(id) else { return false };
        let work = self.remote().pool.take(id);
        // Drop the user's values after the bookkeeping, because their destructors may panic.
        self.settle(el);
        drop((task, work));
        self.settle(el);
        true
    }

    #[inline]
    fn defer(&self, id: TaskId) {
        self.remote.borrow().queue.defer(id);
    }

    pub(crate) fn await_trigger(&self, el: &mut EventLoop<S, B>, waits: bool) -> io::Result<()> {
        if self.is_awaited.get() != waits {
            el.set_interest(self.key, if waits { Mask::READABLE } else { Mask::NONE })?;
            self.is_awaited.set(waits);
        }
        Ok(())
    }

    /// Tells the loop what there is to wait for, and whether another pass is due. This runs no user
    /// code.
    fn settle(&self, el: &mut EventLoop<S, B>) {
        let remote = self.remote();
        self.timers.apply(el);
        // If the backend refuses to watch the trigger, the next pass tries again.
        if self.await_trigger(el, !self.tasks.borrow().is_empty()).is_ok() {
            remote.queue.rest();
        }
    }

    /// Polls each future that is woken before the pass ends, and calls the callbacks of the tasks that
    /// end. The pass is bounded, because a task has one turn in it and a new task has none.
    fn run_pass(&self, el: &mut EventLoop<S, B>, state: &mut S) {
        let pass = self.pass.get() + 1;
        self.pass.set(pass);
        self.remote().queue.begin_pass();
        self.timers.apply(el);
        // A task that was spawned without the loop may take a nested turn that waits for another.
        _ = self.await_trigger(el, !self.tasks.borrow().is_empty());
        while let Some(id) = self.next_ready(pass) {
            if let Some(outcome) = self.advance(el, state, id)
                && let Some(task) = self.remove(id)
            {
                (task.done)(el, state, outcome);
            }
            // A future or a callback may have put another loop in the place of this one.
            if !self.belongs_to(el) {
                return;
            }
            self.timers.apply(el);
        }
        self.settle(el);
    }

    fn belongs_to(&self, el: &EventLoop<S, B>) -> bool {
        Self::find(el).is_some_and(|scheduler| ptr::eq(&**scheduler, self))
    }

    /// Returns the next task that has not had its turn in `pass`, and defers those that have.
    #[inline]
    fn next_ready(&self, pass: u64) -> Option<TaskId> {
        let queue = &self.remote().queue;
        let tasks = &mut *self.tasks.borrow_mut();
        loop {
            let id = queue.pop()?;
            match tasks.get_mut(id) {
                Some(task) if task.pass >= pass => queue.defer(id),
                _ => return Some(id),
            }
        }
    }

    /// Polls a future, or takes the result of blocking work. Returns the outcome if the task has ended.
    fn advance(&self, el: &mut EventLoop<S, B>, state: &mut S, id: TaskId) -> Option<Outcome> {
        let mut tasks = self.tasks.borrow_mut();
        let task = tasks.get_mut(id)?;
        let is_lost = task.is_lost_in_fork;
        (task.pass, task.is_overdue) = (self.pass.get(), task.future.is_none());
        let Some(mut future) = task.future.take() else {
            // This is blocking work, or else a future that has taken a nested turn.
            let lost = is_lost.then_some(Err(TaskError::LOST_IN_FORK));
            return Some(
                lost.or_else(|| self.remote.borrow().pool.take(id).1)?.map(|value| value as _),
            );
        };
        drop(tasks);
        let polled = match is_lost {
            true => Poll::Ready(Err(TaskError::LOST_IN_FORK)),
            false => self.loan.lend(el, state, || future.poll()),
        };
        if polled.is_pending()
            && let Some(task) = self.tasks.borrow_mut().get_mut(id)
        {
            task.future = Some(future);
            if task.is_overdue {
                self.defer(id);
            }
            return None;
        }
        // The future has ended, or has cancelled its own task.
        let dropped = self.loan.lend(el, state, || catch_panic(|| drop(future)));
        let Poll::Ready(outcome) = polled else { return None };
        Some(outcome.and_then(|value| dropped.map(|()| value)))
    }
}

pub(crate) fn with_context(action: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {action}: {error}"))
}
