//! One loop's tasks, from their spawning to their callbacks.
//!
//! A trigger runs one *pass* over the run queue in a turn. It stays set for as long as anything is
//! queued, also during the pass, so a nested turn or the turn after a panic goes on with the rest.

use std::cell::{Cell, Ref, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::{io, mem, ptr};

use ae_core::backend::Process;
use ae_core::{ApiState, EventLoop, Io, Mask, Trigger};

use crate::error::catch_panic;
use crate::future::{AnyFuture, LocalFuture, Outcome};
use crate::inbox::{Message, Receiver};
use crate::loan::Loan;
use crate::pool::{Limits, Pool, Work};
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
    this_pass: RefCell<VecDeque<Message>>,
    next_pass: RefCell<VecDeque<Message>>,
    timers: Rc<TimerRequests>,
    pub(crate) loan: Loan<EventLoop<S, B>, S>,
}

/// What the loop shares with other threads, and a forked child must replace.
struct Remote {
    // Fields drop in order. `pool` comes first, so that no worker thread sends to a closed inbox.
    pool: Pool,
    inbox: Receiver,
}

impl Remote {
    fn new(process: Process, trigger: &Trigger, limits: &Rc<Cell<Limits>>) -> Remote {
        let inbox = Receiver::new(process, trigger.clone());
        Remote { pool: Pool::new(Arc::clone(&inbox.0), Rc::clone(limits)), inbox }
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
            this_pass: RefCell::default(),
            next_pass: RefCell::default(),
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

    /// The pool and the inbox. Every use of them starts here, so this is where a fork is detected.
    fn remote(&self) -> Ref<'_, Remote> {
        if self.remote.borrow().inbox.0.is_inherited() {
            self.recover_from_fork();
        }
        self.remote.borrow()
    }

    /// In a forked child, lets go of the parent's pool and inbox, and fails every pending task.
    #[cold]
    fn recover_from_fork(&self) {
        let process = Process::current().expect("the parent has registered the fork handler");
        self.remote.replace_with(|old| Remote::new(process, &self.trigger, &old.pool.limits));
        let tasks = &mut *self.tasks.borrow_mut();
        self.remote.borrow().inbox.reserve(tasks.capacity());
        let mut lost: Vec<_> = tasks.iter_mut().collect();
        lost.sort_by_key(|task| task.id);
        // The queued results belong to the parent, and their destructors must not also run here.
        mem::forget((self.this_pass.take(), self.next_pass.take()));
        for task in lost {
            task.is_lost_in_fork = true;
            self.run_later(Message::Woken(task.id));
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
        let inbox = Arc::clone(&self.remote().inbox.0);
        let id = self.tasks.borrow().next_id();
        self.insert(id, Some(LocalFuture::new(id, future, inbox)), done);
        self.run_later(Message::Woken(id));
        id
    }

    fn insert(&self, id: TaskId, future: Option<LocalFuture>, done: Done<S, B>) {
        let (tasks, pass) = (&mut *self.tasks.borrow_mut(), self.pass.get());
        let capacity = tasks.capacity();
        tasks.insert(Task { id, future, pass, is_overdue: false, is_lost_in_fork: false, done });
        if tasks.capacity() > capacity {
            self.remote.borrow().inbox.reserve(tasks.capacity());
        }
    }

    /// Cancels a task. Returns false if there is no such task.
    pub(crate) fn cancel(&self, el: &mut EventLoop<S, B>, id: TaskId) -> bool {
        let Some(task) = self.tasks.borrow_mut().remove(id) else { return false };
        let work = self.remote().pool.cancel(id);
        // Drop the user's values after the bookkeeping, because their destructors may panic.
        self.settle(el);
        drop((task, work));
        self.settle(el);
        true
    }

    fn run_later(&self, message: Message) {
        let mut queue = self.next_pass.borrow_mut();
        if queue.is_empty() {
            self.trigger.set();
        }
        queue.push_back(message);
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
        let is_settled = self.await_trigger(el, !self.tasks.borrow().is_empty()).is_ok();
        if is_settled && self.this_pass.borrow().is_empty() && self.next_pass.borrow().is_empty() {
            remote.inbox.clear_if_empty();
        }
    }

    /// Polls each future that is woken before the pass ends, and calls the callbacks of the tasks that
    /// end. The pass is bounded, because a task has one turn in it and a new task has none.
    fn run_pass(&self, el: &mut EventLoop<S, B>, state: &mut S) {
        let pass = self.pass.get() + 1;
        self.pass.set(pass);
        self.this_pass.borrow_mut().append(&mut self.next_pass.borrow_mut());
        // A task that was spawned without the loop may take a nested turn that waits for another.
        _ = self.await_trigger(el, !self.tasks.borrow().is_empty());
        while let Some(message) = self.next_message() {
            let ended = self.handle_message(el, state, pass, message);
            if !self.belongs_to(el) {
                // A future has put another loop in the place of this one, which may yet run again.
                return ended.into_iter().for_each(|(done, outcome)| done(el, state, outcome));
            }
            self.timers.apply(el);
            if let Some((done, outcome)) = ended {
                done(el, state, outcome);
                if !self.belongs_to(el) {
                    return;
                }
            }
        }
        self.settle(el);
    }

    fn belongs_to(&self, el: &EventLoop<S, B>) -> bool {
        Self::find(el).is_some_and(|scheduler| ptr::eq(&**scheduler, self))
    }

    fn next_message(&self) -> Option<Message> {
        let remote = self.remote();
        let queue = &mut *self.this_pass.borrow_mut();
        if queue.is_empty() {
            remote.inbox.take(queue);
        }
        queue.pop_front()
    }

    /// Polls or ends the task that `message` names. If the task has ended, returns its callback and
    /// the outcome to pass to the callback.
    fn handle_message(
        &self,
        el: &mut EventLoop<S, B>,
        state: &mut S,
        pass: u64,
        message: Message,
    ) -> Option<(Done<S, B>, Outcome)> {
        let (Message::Woken(id) | Message::Ended(id, _)) = message;
        let mut tasks = self.tasks.borrow_mut();
        let task = tasks.get_mut(id)?;
        if task.pass >= pass {
            self.run_later(message);
            return None;
        }
        task.pass = self.pass.get();
        let (future, is_lost) = (task.future.take(), task.is_lost_in_fork);
        task.is_overdue = future.is_none();
        drop(tasks);
        self.loan.lend(el, state, || {
            let mut future = future;
            let polled = match (message, &mut future) {
                _ if is_lost => Poll::Ready(Err(TaskError::LOST_IN_FORK)),
                (Message::Ended(_, result), _) => Poll::Ready(result.map(|value| value as _)),
                (Message::Woken(_), Some(future)) => future.poll(),
                (Message::Woken(_), None) => return None,
            };
            if polled.is_pending()
                && let Some(task) = self.tasks.borrow_mut().get_mut(id)
            {
                task.future = future;
                if task.is_overdue {
                    self.run_later(Message::Woken(id));
                }
                return None;
            }
            // The future has ended, or has cancelled its own task.
            let dropped = catch_panic(|| drop(future));
            let task = self.tasks.borrow_mut().remove(id)?;
            let Poll::Ready(outcome) = polled else { return None };
            Some((task.done, outcome.and_then(|value| dropped.map(|()| value))))
        })
    }
}

pub(crate) fn with_context(action: &str, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("cannot {action}: {error}"))
}
