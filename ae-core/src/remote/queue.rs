//! The queue behind handles and channels: many senders, and the loop as receiver.

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use super::error::{Reason, SendError};
use super::local::ProcessLocal;
use crate::waker::{MAX_CALLS_PER_TURN, Waker, WatchedWaker};
use crate::{ApiState, EventLoop, Io, Result};

pub(super) struct Queue<T> {
    pub(super) waker: Arc<Waker>,
    shared: ProcessLocal<Shared<T>>,
    capacity: usize,
    senders: AtomicUsize,
    closed: AtomicBool,
    loop_thread: ThreadId,
}

struct Shared<T> {
    contents: Mutex<Contents<T>>,
    not_full: Condvar,
}

struct Contents<T> {
    messages: VecDeque<T>,
    /// How many senders are waiting for room. If none is, the loop skips the system call that
    /// notifies the condition variable.
    blocked_senders: usize,
}

impl<T> Default for Shared<T> {
    fn default() -> Self {
        let contents = Mutex::new(Contents { messages: VecDeque::new(), blocked_senders: 0 });
        Shared { contents, not_full: Condvar::new() }
    }
}

impl<T: Send> Queue<T> {
    /// Locks the messages. No user code may run under this lock, not even a destructor.
    fn lock(&self) -> MutexGuard<'_, Contents<T>> {
        self.shared.get().contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Why the loop cannot be reached, or `None` if it can.
    pub(super) fn closed_reason(&self) -> Option<Reason> {
        if self.closed.load(Ordering::Acquire) {
            Some(Reason::Dropped)
        } else {
            self.waker.is_inherited().then_some(Reason::Forked)
        }
    }

    /// Queues `convert(message)`, and waits for room if `wait` is set. The conversion happens only
    /// once the message is certain to be queued, so that an error can return the original.
    pub(super) fn push<M>(
        &self,
        message: M,
        wait: bool,
        convert: impl FnOnce(M) -> T,
    ) -> Result<(), SendError<M>> {
        let mut contents = self.lock();
        let reason = loop {
            if let Some(reason) = self.closed_reason() {
                break reason;
            } else if contents.messages.len() < self.capacity {
                contents.messages.push_back(convert(message));
                drop(contents);
                self.waker.wake();
                return Ok(());
            } else if !wait {
                break Reason::Full;
            } else if thread::current().id() == self.loop_thread {
                break Reason::OwnThread;
            }
            contents.blocked_senders += 1;
            let woken = self.shared.get().not_full.wait(contents);
            contents = woken.unwrap_or_else(PoisonError::into_inner);
            contents.blocked_senders -= 1;
        };
        Err(SendError { reason, message })
    }

    fn pop(&self) -> Option<T> {
        let mut contents = self.lock();
        let (message, blocked_senders) = (contents.messages.pop_front(), contents.blocked_senders);
        drop(contents);
        if blocked_senders > 0 {
            self.shared.get().not_full.notify_one();
        }
        message
    }

    /// Passes one batch of messages to `handler`. Returns true if the queue is empty with no sender
    /// left, and its waker has been removed from the loop.
    ///
    /// Messages are popped one at a time and the waker is cleared last. So if `handler` panics, the
    /// remaining messages are still queued, and the next turn handles them.
    pub(super) fn dispatch_batch<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        io: Io<WatchedWaker>,
        mut handler: impl FnMut(&mut EventLoop<S, B>, T),
    ) -> bool {
        let batch = self.lock().messages.len().min(MAX_CALLS_PER_TURN);
        for message in (0..batch).map_while(|_| self.pop()) {
            handler(el, message);
        }
        if !self.lock().messages.is_empty() {
            return false;
        }
        self.waker.clear();
        // Read the sender count before checking for messages. In the opposite order, a sender could
        // send its last message and be dropped between the two checks, and the message would be
        // lost.
        let no_senders = self.senders.load(Ordering::Acquire) == 0;
        let empty = self.lock().messages.is_empty();
        if no_senders && empty && el.remove(io).is_ok() {
            return true;
        }
        if no_senders || !empty {
            self.waker.wake();
        }
        false
    }
}

/// The loop's end of the queue. Dropping it closes the queue and drops the unhandled messages.
pub(crate) struct Receiver<T: Send>(pub(super) Arc<Queue<T>>);

impl<T: Send> Receiver<T> {
    pub(super) fn new(capacity: usize) -> Result<Self> {
        Ok(Receiver(Arc::new(Queue {
            waker: Waker::new()?,
            shared: ProcessLocal::new(),
            capacity,
            senders: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
            loop_thread: thread::current().id(),
        })))
    }
}

impl<T: Send> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.0.closed.store(true, Ordering::Release);
        let _unhandled = mem::take(&mut self.0.lock().messages);
        self.0.shared.get().not_full.notify_all();
    }
}

/// A sending end, counted in `Queue::senders`. Dropping the last one wakes the loop, so that the
/// loop can remove the queue.
pub(super) struct Producer<T>(pub(super) Arc<Queue<T>>);

impl<T> Producer<T> {
    pub(super) fn new(queue: &Arc<Queue<T>>) -> Self {
        queue.senders.fetch_add(1, Ordering::Relaxed);
        Producer(Arc::clone(queue))
    }
}

impl<T> Drop for Producer<T> {
    fn drop(&mut self) {
        if self.0.senders.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.waker.wake();
        }
    }
}
