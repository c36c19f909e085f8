//! One future, run by `async-task`.
//!
//! `async-task` drops a cancelled future only when its `Runnable` comes back, and that may be in the
//! hands of another thread that is waking it. So the user's future stays in a slot that the loop can
//! empty at once, and the task only polls what is in the slot.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::{mem, ptr, thread};

use async_task::{Runnable, Task};

use crate::error::catch;
use crate::inbox::{Inbox, Message};
use crate::sleep::TimerRequests;
use crate::{TaskError, TaskId};

pub(crate) type BoxedFuture = Pin<Box<dyn Future<Output = Box<dyn Any>>>>;
pub(crate) type Outcome = Result<Box<dyn Any>, TaskError>;

thread_local! {
    /// The inbox of the loop that is polling a future on this thread. It is only compared.
    static POLLING: Cell<*const Inbox> = const { Cell::new(ptr::null()) };
}

pub(crate) struct LocalFuture {
    slot: Rc<RefCell<Option<BoxedFuture>>>,
    task: Task<Outcome>,
    inbox: Arc<Inbox>,
}

impl LocalFuture {
    /// The caller schedules the first poll, with the `Runnable` that this returns.
    pub(crate) fn new(id: TaskId, future: BoxedFuture, inbox: Arc<Inbox>) -> (Self, Runnable) {
        let slot = Rc::new(RefCell::new(Some(future)));
        let polled = Rc::clone(&slot);
        let poll_slot = poll_fn(move |cx| {
            let mut slot = polled.borrow_mut();
            let future = slot.as_mut().expect("a cancelled task is not polled");
            catch(|| future.as_mut().poll(cx)).map_or_else(|e| Poll::Ready(Err(e)), |p| p.map(Ok))
        });
        let (runnable, task) = async_task::spawn_local(poll_slot, sender(id, Arc::clone(&inbox)));
        (LocalFuture { slot, task, inbox }, runnable)
    }

    /// The caller must look in the inbox and at `timers` afterwards. This never unwinds.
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

/// What a wake does, on any thread. `async-task` calls it once however many wakes precede a poll.
fn sender(id: TaskId, inbox: Arc<Inbox>) -> impl Fn(Runnable) + Send + Sync {
    let home = thread::current().id();
    move |runnable| {
        // The loop looks in the inbox after each poll, so futures wake each other without a system
        // call.
        let notify = POLLING.get() != Arc::as_ptr(&inbox);
        if let Err(refused) = inbox.send(Message::Woken(id, runnable), notify)
            && thread::current().id() != home
        {
            // This wake has raced with the end of the loop. Only the loop's thread may drop the
            // task, so its few bytes are leaked. The user's future is not among them.
            mem::forget(refused);
        }
    }
}
