//! One future and its waker.
//!
//! The future is not `Send`, so it stays with the loop, and a waker has only its key. `async-task`
//! keeps the two together, and may drop them on another thread whose wake races with the loop's end.

use std::any::Any;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use crate::error::catch_panic;
use crate::inbox::Inbox;
use crate::{TaskError, TaskId, run_queue};

pub(crate) type Outcome = Result<Box<dyn Any>, TaskError>;

/// A future with the type of its output erased.
pub(crate) trait AnyFuture {
    fn poll_any(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Box<dyn Any>>;
}

impl<F: Future<Output: 'static>> AnyFuture for F {
    fn poll_any(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Box<dyn Any>> {
        self.poll(context).map(|value| Box::new(value) as _)
    }
}

struct Header {
    id: TaskId,
    /// Whether a poll is on its way, or the task has ended. Either makes a wake do nothing.
    is_queued: AtomicBool,
    inbox: Arc<Inbox>,
}

impl Wake for Header {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_queued.swap(true, Ordering::AcqRel) {
            run_queue::wake(&self.inbox, self.id);
        }
    }
}

pub(crate) struct LocalFuture {
    future: Pin<Box<dyn AnyFuture>>,
    header: Arc<Header>,
    waker: Waker,
}

impl LocalFuture {
    /// The caller queues the first poll.
    pub(crate) fn new(id: TaskId, future: Pin<Box<dyn AnyFuture>>, inbox: Arc<Inbox>) -> Self {
        let header = Arc::new(Header { id, is_queued: AtomicBool::new(true), inbox });
        LocalFuture { future, waker: Arc::clone(&header).into(), header }
    }

    /// This never unwinds.
    #[inline]
    pub(crate) fn poll(&mut self) -> Poll<Outcome> {
        // Use a swap and not a store, to acquire what was written before the wakes that did nothing.
        self.header.is_queued.swap(false, Ordering::AcqRel);
        let mut context = Context::from_waker(&self.waker);
        match catch_panic(|| self.future.as_mut().poll_any(&mut context)) {
            Ok(polled) => polled.map(Ok),
            Err(error) => Poll::Ready(Err(error)),
        }
    }
}

impl Drop for LocalFuture {
    fn drop(&mut self) {
        self.header.is_queued.store(true, Ordering::Relaxed);
    }
}
