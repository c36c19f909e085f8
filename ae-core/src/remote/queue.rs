//! The queue behind handles and channels: many senders, and the loop as receiver.

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use super::error::{Reason, SendError};
use super::local::ProcessLocal;
use crate::waker::{BATCH, Waker, Watched};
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
    room: Condvar,
}

struct Contents<T> {
    messages: VecDeque<T>,
    /// Senders that wait for room. Without any, the loop saves the system call of a notification.
    waiting: usize,
}

impl<T> Default for Shared<T> {
    fn default() -> Self {
        let contents = Mutex::new(Contents { messages: VecDeque::new(), waiting: 0 });
        Shared { contents, room: Condvar::new() }
    }
}

impl<T: Send> Queue<T> {
    /// No user's code runs under this lock, not even a drop.
    fn lock(&self) -> MutexGuard<'_, Contents<T>> {
        self.shared.get().contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn refusal(&self) -> Option<Reason> {
        if self.closed.load(Ordering::Acquire) {
            Some(Reason::Dropped)
        } else {
            self.waker.is_inherited().then_some(Reason::Forked)
        }
    }

    /// Queues `pack(message)`. It packs only once it is sure, so that a refusal can give it back.
    pub(super) fn push<M>(
        &self,
        message: M,
        wait: bool,
        pack: impl FnOnce(M) -> T,
    ) -> Result<(), SendError<M>> {
        let mut contents = self.lock();
        let reason = loop {
            if let Some(reason) = self.refusal() {
                break reason;
            } else if contents.messages.len() < self.capacity {
                contents.messages.push_back(pack(message));
                drop(contents);
                self.waker.wake();
                return Ok(());
            } else if !wait {
                break Reason::Full;
            } else if thread::current().id() == self.loop_thread {
                break Reason::OwnThread;
            }
            contents.waiting += 1;
            let woken = self.shared.get().room.wait(contents);
            contents = woken.unwrap_or_else(PoisonError::into_inner);
            contents.waiting -= 1;
        };
        Err(SendError { reason, message })
    }

    fn pop(&self) -> Option<T> {
        let mut contents = self.lock();
        let (message, waiting) = (contents.messages.pop_front(), contents.waiting);
        drop(contents);
        if waiting > 0 {
            self.shared.get().room.notify_one();
        }
        message
    }

    /// Hands one batch to `handler`. Returns true if the queue has ended, and has left the loop.
    ///
    /// Messages leave one at a time and the waker is cleared last. So after a panic the rest are
    /// still here, and the next turn comes back for them.
    pub(super) fn serve<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        io: Io<Watched>,
        mut handler: impl FnMut(&mut EventLoop<S, B>, T),
    ) -> bool {
        let batch = self.lock().messages.len().min(BATCH);
        for message in (0..batch).map_while(|_| self.pop()) {
            handler(el, message);
        }
        if !self.lock().messages.is_empty() {
            return false;
        }
        self.waker.clear();
        // In this order, because a sender may send its last message and go at any moment.
        let abandoned = self.senders.load(Ordering::Acquire) == 0;
        let empty = self.lock().messages.is_empty();
        if abandoned && empty && el.remove(io).is_ok() {
            return true;
        }
        if abandoned || !empty {
            self.waker.wake();
        }
        false
    }
}

/// The loop's end. Dropping it closes the queue, and drops what is in it.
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
        self.0.shared.get().room.notify_all();
    }
}

/// A counted sending end. The last one wakes the loop as it goes.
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
