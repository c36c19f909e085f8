//! One future, run by `async-task`.
//!
//! `async-task` drops a cancelled future only when its `Runnable` is run or dropped, and another
//! thread that is waking the task may hold the `Runnable`. So the user's future lives in a slot
//! that the loop can empty at once, and the `async-task` task only polls what is in the slot.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{mem, ptr, thread};

use async_task::{Runnable, Task};

use crate::error::catch_panic;
use crate::inbox::{Inbox, Message};
use crate::sleep::TimerRequests;
use crate::{TaskError, TaskId};

pub(crate) type BoxedFuture = Pin<Box<dyn Future<Output = Box<dyn Any>>>>;
pub(crate) type Outcome = Result<Box<dyn Any>, TaskError>;

thread_local! {
    /// The inbox of the loop that is polling a future on this thread. The pointer is only compared,
    /// and never dereferenced.
    static POLLING: Cell<*const Inbox> = const { Cell::new(ptr::null()) };
}

pub(crate) struct LocalFuture {
    slot: Rc<RefCell<Option<BoxedFuture>>>,
    task: Task<Outcome>,
    inbox: Arc<Inbox>,
}

impl LocalFuture {
    /// Wraps `future` in a task. The caller must schedule the first poll with the returned
    /// `Runnable`.
    pub(crate) fn new(id: TaskId, future: BoxedFuture, inbox: Arc<Inbox>) -> (Self, Runnable) {
        let slot = Rc::new(RefCell::new(Some(future)));
        let polled = Rc::clone(&slot);
        let poll_slot = poll_fn(move |cx| {
            let mut slot = polled.borrow_mut();
            let future = slot.as_mut().expect("a cancelled task is not polled");
            catch_panic(|| future.as_mut().poll(cx))
                .map_or_else(|e| Poll::Ready(Err(e)), |p| p.map(Ok))
        });
        let (runnable, task) =
            async_task::spawn_local(poll_slot, schedule_fn(id, Arc::clone(&inbox)));
        (LocalFuture { slot, task, inbox }, runnable)
    }

    /// Polls the future once, and never unwinds. Afterwards the caller must drain the inbox and
    /// apply `timers`, because wakes and timer requests made during the poll do not notify the
    /// loop.
    pub(crate) fn poll(&mut self, runnable: Runnable, timers: &Rc<TimerRequests>) -> Poll<Outcome> {
        let outer = POLLING.replace(Arc::as_ptr(&self.inbox));
        timers.enter(|| runnable.run());
        POLLING.set(outer);
        match self.task.is_finished() {
            true => Pin::new(&mut self.task).poll(&mut Context::from_waker(Waker::noop())),
            false => Poll::Pending,
        }
    }
}

impl Drop for LocalFuture {
    fn drop(&mut self) {
        drop(self.slot.take());
    }
}

/// Makes the task's schedule function, which a wake calls on any thread. `async-task` calls the
/// function once, however many wakes precede a poll.
fn schedule_fn(id: TaskId, inbox: Arc<Inbox>) -> impl Fn(Runnable) + Send + Sync {
    let loop_thread = thread::current().id();
    move |runnable| {
        // The loop drains the inbox after each poll. So when one of its futures wakes another, no
        // write to the pipe is needed.
        let notify = POLLING.get() != Arc::as_ptr(&inbox);
        if let Err(refused) = inbox.send(Message::Woken(id, runnable), notify)
            && thread::current().id() != loop_thread
        {
            // This wake raced with the drop of the loop. Only the loop's thread may drop the task,
            // so leak the task's small allocation. The user's future is dropped with its slot, and
            // does not leak.
            mem::forget(refused);
        }
    }
}
