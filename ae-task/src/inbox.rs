//! How results and wakes reach the loop, from any thread.
//!
//! A `Handle` would not do. The loop waits for every handle, so it would also wait for cancelled
//! work, for a waker that somebody keeps, and in a forked child for threads that are not there.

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
    /// A task has ended without the loop's help.
    Ended(TaskId, Result<Box<dyn Any + Send>, TaskError>),
}

pub(crate) struct Inbox {
    process: Process,
    state: Mutex<State>,
}

struct State {
    messages: Vec<Message>,
    /// `None` once the inbox is closed. The reading end is here too, so that a write never raises
    /// `SIGPIPE`.
    pipe: Option<(Arc<PipeReader>, PipeWriter)>,
    /// Whether the pipe holds a byte. It never holds more than one.
    notified: bool,
}

impl Inbox {
    /// Whether this is a forked child. The lock may then be held by a thread that is not there.
    pub(crate) fn is_inherited(&self) -> bool {
        !self.process.is_current()
    }

    /// None of the user's code runs under this lock, not even a destructor.
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues `message`, or hands it back if the loop is gone. Without `notify` this does not wake the
    /// loop, so the caller must know that the loop will look.
    pub(crate) fn send(&self, message: Message, notify: bool) -> Result<(), Message> {
        if self.is_inherited() {
            return Err(message);
        }
        let state = &mut *self.lock();
        let Some((_, writer)) = &mut state.pipe else { return Err(message) };
        state.messages.push(message);
        if notify && !state.notified {
            state.notified = writer.write_all(&[1]).is_ok();
        }
        Ok(())
    }
}

/// The loop's end. Dropping it closes the pipe, however long wakers and threads keep the inbox.
pub(crate) struct Receiver(Arc<Inbox>);

impl Receiver {
    /// Also returns the descriptor that [`send`](Inbox::send) makes readable.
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
            // The results are the parent's, and their destructors must not run twice.
            return mem::forget(self.sender());
        }
        let mut state = self.0.lock();
        state.pipe = None;
        let _undelivered = mem::take(&mut state.messages);
        drop(state);
    }
}
