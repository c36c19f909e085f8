//! One future, run by `async-task`.
//!
//! `async-task` drops a task's future wherever its `Runnable` is dropped, which may be on another
//! thread whose wake races with the end of the loop. So the user's future, which is not `Send`, stays
//! with the loop, and the task is a stand-in that polls the future that the loop lends it.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll};

use async_task::{Runnable, Task};

use crate::error::catch_panic;
use crate::inbox::{Inbox, Message};
use crate::sleep::TimerRequests;
use crate::{TaskError, TaskId};

pub(crate) type BoxedFuture = Pin<Box<dyn Future<Output = Box<dyn Any>>>>;
pub(crate) type Outcome = Result<Box<dyn Any>, TaskError>;

thread_local! {
    /// The inbox of the loop that is polling a future on this thread. The pointer is only compared.
    static POLLING: Cell<*const Inbox> = const { Cell::new(ptr::null()) };
    /// The future that the task which is about to run has to poll.
    static LENT: Cell<Option<Rc<Slot>>> = const { Cell::new(None) };
}

struct Slot {
    future: RefCell<BoxedFuture>,
    outcome: Cell<Option<Outcome>>,
}

pub(crate) struct LocalFuture {
    slot: Rc<Slot>,
    /// Dropping this cancels the task, so that wakers which outlive the future do nothing.
    _task: Task<()>,
    inbox: Arc<Inbox>,
}

impl LocalFuture {
    /// The caller schedules the first poll, with the `Runnable` that this returns.
    pub(crate) fn new(id: TaskId, future: BoxedFuture, inbox: Arc<Inbox>) -> (Self, Runnable) {
        let slot = Rc::new(Slot { future: RefCell::new(future), outcome: Cell::new(None) });
        let sender = Arc::clone(&inbox);
        // A wake calls this on any thread, and only once however many wakes precede a poll.
        let schedule = move |runnable| {
            // The loop checks the inbox after each poll, so futures wake each other without a
            // system call.
            let notify = POLLING.get() != Arc::as_ptr(&sender);
            sender.send(Message::Woken(id, runnable), notify);
        };
        let (runnable, task) = async_task::spawn(poll_fn(poll_lent_future), schedule);
        (LocalFuture { slot, _task: task, inbox }, runnable)
    }

    /// The caller must check the inbox and `timers` afterwards. This never unwinds.
    pub(crate) fn poll(&mut self, runnable: Runnable, timers: &Rc<TimerRequests>) -> Poll<Outcome> {
        let outer = POLLING.replace(Arc::as_ptr(&self.inbox));
        LENT.set(Some(Rc::clone(&self.slot)));
        timers.enter(|| runnable.run());
        POLLING.set(outer);
        self.slot.outcome.take().map_or(Poll::Pending, Poll::Ready)
    }
}

fn poll_lent_future(context: &mut Context<'_>) -> Poll<()> {
    let slot = LENT.take().expect("only `LocalFuture::poll` runs a task");
    let polled = catch_panic(|| slot.future.borrow_mut().as_mut().poll(context));
    let outcome = polled.map_or_else(|error| Poll::Ready(Err(error)), |polled| polled.map(Ok));
    outcome.map(|outcome| slot.outcome.set(Some(outcome)))
}
