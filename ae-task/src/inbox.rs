//! How results and wakes reach the loop, from any thread.
//!
//! The inbox cannot be a `Handle`. `run_until_idle` waits until every handle is dropped, so it
//! would also wait for cancelled work, for a waker that somebody keeps, and in a forked child for
//! threads that exist only in the parent.

use std::any::Any;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ae_core::backend::{Process, above_stdio};
use ae_core::set_nonblocking;
use async_task::Runnable;

use crate::{TaskError, TaskId};

pub(crate) enum Message {
    /// A future asks to be polled.
    Woken(TaskId, Runnable),
    /// A task has ended without a poll: blocking work has finished, or the task was lost in a fork.
    Ended(TaskId, Result<Box<dyn Any + Send>, TaskError>),
}

pub(crate) struct Inbox {
    process: Process,
    state: Mutex<State>,
}

struct State {
    messages: Vec<Message>,
    /// The self-pipe that wakes the loop, or `None` once the inbox is closed. The reading end is
    /// kept here too, so that a write never raises `SIGPIPE`.
    pipe: Option<(Arc<PipeReader>, PipeWriter)>,
    /// Whether the pipe holds a byte. It never holds more than one.
    notified: bool,
}

impl Inbox {
    /// Whether this is a forked child. A child must not wait for the lock, which another thread may
    /// have held at the fork.
    pub(crate) fn is_inherited(&self) -> bool {
        !self.process.is_current()
    }

    /// Locks the state. No user code may run under this lock, not even a destructor.
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues `message`, or drops it if the loop is gone. If `notify` is false the loop is not
    /// woken, so the caller must know that the loop will drain the inbox anyway.
    pub(crate) fn send(&self, message: Message, notify: bool) {
        if self.is_inherited() {
            return;
        }
        let state = &mut *self.lock();
        // A parameter is dropped after the locals, so a refused message is dropped without the lock.
        let Some((_, writer)) = &mut state.pipe else { return };
        state.messages.push(message);
        if notify && !state.notified {
            state.notified = writer.write_all(&[1]).is_ok();
        }
    }
}

/// The loop's end of the inbox. Dropping it closes the pipe, even if wakers and threads still hold
/// the inbox.
pub(crate) struct Receiver(Arc<Inbox>);

impl Receiver {
    /// Opens an inbox. Also returns the descriptor that [`send`](Inbox::send) makes readable.
    pub(crate) fn open(process: Process) -> io::Result<(Receiver, Arc<PipeReader>)> {
        let (reader, writer) = io::pipe()?;
        let reader = Arc::new(PipeReader::from(above_stdio(reader.into())?));
        let writer = PipeWriter::from(above_stdio(writer.into())?);
        set_nonblocking(&reader, true)?;
        let pipe = Some((Arc::clone(&reader), writer));
        let state = Mutex::new(State { messages: Vec::new(), pipe, notified: false });
        Ok((Receiver(Arc::new(Inbox { process, state })), reader))
    }

    pub(crate) fn sender(&self) -> Arc<Inbox> {
        Arc::clone(&self.0)
    }

    pub(crate) fn is_inherited(&self) -> bool {
        self.0.is_inherited()
    }

    /// Takes every message, and empties the pipe.
    pub(crate) fn take(&self) -> Vec<Message> {
        debug_assert!(!self.is_inherited());
        let state = &mut *self.0.lock();
        if let Some((reader, _)) = state.pipe.as_ref().filter(|_| state.notified) {
            state.notified = (&**reader).read_exact(&mut [0]).is_err();
        }
        mem::take(&mut state.messages)
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        if self.is_inherited() {
            if let Ok(mut state) = self.0.state.try_lock() {
                state.pipe = None;
            }
            // Leak the inbox: the queued results belong to the parent, and their destructors must
            // not also run in the child.
            return mem::forget(self.sender());
        }
        let mut state = self.0.lock();
        state.pipe = None;
        let _undelivered = mem::take(&mut state.messages);
        drop(state);
    }
}
