//! One future and its waker.
//!
//! The loop owns the future, and a waker holds only its key. So the future is dropped on the loop's
//! thread as soon as it is cancelled, whatever other threads are doing with its wakers.

use std::any::Any;
use std::cell::Cell;
use std::pin::Pin;
use std::ptr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use crate::error::catch;
use crate::inbox::{Inbox, Message};
use crate::sleep::TimerRequests;
use crate::{TaskError, TaskId};

pub(crate) type BoxedFuture = Pin<Box<dyn Future<Output = Box<dyn Any>>>>;

thread_local! {
    /// The inbox of the loop that is polling a future on this thread. It is only compared.
    static POLLING: Cell<*const Inbox> = const { Cell::new(ptr::null()) };
}

pub(crate) struct LocalFuture {
    future: BoxedFuture,
    waker: Arc<TaskWaker>,
}

struct TaskWaker {
    id: TaskId,
    inbox: Arc<Inbox>,
    /// Whether a poll is on its way, so that many wakes give one message.
    scheduled: AtomicBool,
}

impl LocalFuture {
    /// The caller schedules the first poll.
    pub(crate) fn new(id: TaskId, future: BoxedFuture, inbox: Arc<Inbox>) -> LocalFuture {
        let waker = Arc::new(TaskWaker { id, inbox, scheduled: AtomicBool::new(true) });
        LocalFuture { future, waker }
    }

    /// The caller must look in the inbox and at `timers` afterwards. This never unwinds.
    pub(crate) fn poll(
        &mut self,
        timers: &Rc<TimerRequests>,
    ) -> Poll<Result<Box<dyn Any>, TaskError>> {
        // A swap, so that the future sees what was done before each wake that sent no message.
        self.waker.scheduled.swap(false, Ordering::AcqRel);
        let waker = Waker::from(Arc::clone(&self.waker));
        let outer = POLLING.replace(Arc::as_ptr(&self.waker.inbox));
        let polled =
            catch(|| timers.enter(|| self.future.as_mut().poll(&mut Context::from_waker(&waker))));
        POLLING.set(outer);
        polled.map_or_else(|error| Poll::Ready(Err(error)), |polled| polled.map(Ok))
    }
}

impl Drop for LocalFuture {
    fn drop(&mut self) {
        // Wakers that outlive the future send nothing more.
        self.waker.scheduled.store(true, Ordering::Relaxed);
    }
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.scheduled.swap(true, Ordering::AcqRel) {
            // The loop looks in the inbox after each poll, so futures wake each other without a
            // system call.
            let notify = POLLING.get() != Arc::as_ptr(&self.inbox);
            self.inbox.send(Message::Woken(self.id), notify);
        }
    }
}
