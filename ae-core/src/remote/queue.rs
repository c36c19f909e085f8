//! The queue behind handles and channels: many senders, and the loop as receiver.

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use super::error::{Reason, SendError};
use super::local::ProcessLocal;
use crate::waker::{MAX_CALLS_PER_TURN, Waker};
use crate::{ApiState, EventLoop, Io, Trigger};

pub(super) struct Queue<T> {
    pub(super) waker: Arc<Waker>,
    shared: ProcessLocal<Shared<T>>,
    capacity: usize,
    senders: AtomicUsize,
    closed: AtomicBool,
    loop_thread: ThreadId,
}

/// The loop moves the messages from `sent` to `taken` in bulk, so that it seldom competes with the
/// senders for a lock. Whoever needs both locks takes that of `sent` first. No user code may run
/// under either, not even a destructor.
struct Shared<T> {
    sent: OwnLine<Mutex<Sent<T>>>,
    taken: OwnLine<Mutex<Taken<T>>>,
    not_full: Condvar,
}

/// A value that shares its cache line with no other.
#[repr(align(128))]
struct OwnLine<T>(T);

struct Sent<T> {
    messages: VecDeque<T>,
    /// How many messages `taken` had when that was last looked at. It has no more than that now.
    taken: usize,
}

struct Taken<T> {
    messages: VecDeque<T>,
    /// Whether a sender has begun to wait for room since the senders were last notified.
    is_awaited: bool,
}

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Shared {
            sent: OwnLine(Mutex::new(Sent { messages: VecDeque::new(), taken: 0 })),
            taken: OwnLine(Mutex::new(Taken { messages: VecDeque::new(), is_awaited: false })),
            not_full: Condvar::new(),
        }
    }
}

impl<T: Send> Queue<T> {
    fn sent(&self) -> MutexGuard<'_, Sent<T>> {
        self.shared.get().sent.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn taken(&self) -> MutexGuard<'_, Taken<T>> {
        self.shared.get().taken.0.lock().unwrap_or_else(PoisonError::into_inner)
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
        let mut sent = self.sent();
        let reason = loop {
            if let Some(reason) = self.closed_reason() {
                break reason;
            } else if self.has_room(&mut sent, wait) {
                sent.messages.push_back(convert(message));
                drop(sent);
                // The loop takes the lock after it clears the waker, so it cannot miss this message.
                if !self.waker.is_woken() {
                    self.waker.wake();
                }
                return Ok(());
            } else if !wait {
                break Reason::Full;
            } else if thread::current().id() == self.loop_thread {
                break Reason::OwnThread;
            }
            sent = self.shared.get().not_full.wait(sent).unwrap_or_else(PoisonError::into_inner);
        };
        Err(SendError { reason, message })
    }

    /// Whether a message fits. If it does not, a sender that is going to `wait` will be notified.
    fn has_room(&self, sent: &mut Sent<T>, wait: bool) -> bool {
        let fits = |sent: &Sent<T>| sent.messages.len() + sent.taken < self.capacity;
        if !fits(sent) {
            let mut taken = self.taken();
            sent.taken = taken.messages.len();
            taken.is_awaited |= wait && !fits(sent);
        }
        fits(sent)
    }

    /// Returns how many messages are ready to be popped, after taking more if those are fewer than
    /// `enough`.
    fn take(&self, enough: usize) -> usize {
        let ready = self.taken().messages.len();
        if ready >= enough {
            return ready;
        }
        let (mut sent, mut taken) = (self.sent(), self.taken());
        mem::swap(&mut sent.messages, &mut taken.messages);
        while let Some(older) = sent.messages.pop_back() {
            taken.messages.push_front(older);
        }
        sent.taken = taken.messages.len();
        sent.taken
    }

    fn pop(&self) -> Option<T> {
        let mut taken = self.taken();
        let (message, is_awaited) = (taken.messages.pop_front(), mem::take(&mut taken.is_awaited));
        drop(taken);
        if is_awaited {
            // The sender holds this lock until it is waiting.
            drop(self.sent());
            self.shared.get().not_full.notify_all();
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
        io: Io<Trigger>,
        mut handler: impl FnMut(&mut EventLoop<S, B>, T),
    ) -> bool {
        let batch = self.take(MAX_CALLS_PER_TURN).min(MAX_CALLS_PER_TURN);
        for message in (0..batch).map_while(|_| self.pop()) {
            handler(el, message);
        }
        if self.take(1) > 0 {
            return false;
        }
        self.waker.clear();
        // Read the sender count before checking for messages. In the opposite order, a sender could
        // send its last message and be dropped between the two checks, and the message would be
        // lost.
        let no_senders = self.senders.load(Ordering::Acquire) == 0;
        let empty = self.take(1) == 0;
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
    pub(super) fn new(waker: Arc<Waker>, capacity: usize) -> Self {
        Receiver(Arc::new(Queue {
            waker,
            shared: ProcessLocal::new(),
            capacity,
            senders: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
            loop_thread: thread::current().id(),
        }))
    }
}

impl<T: Send> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.0.closed.store(true, Ordering::Release);
        let _older = mem::take(&mut self.0.taken().messages);
        let _newer = mem::take(&mut self.0.sent().messages);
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
