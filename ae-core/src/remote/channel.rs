//! A bounded channel whose receiver is a handler.

use std::any::type_name_of_val;
use std::fmt;
use std::sync::Arc;

use super::SendError;
use super::queue::{Producer, Receiver};
use crate::error::Cause;
use crate::{ApiState, Error, EventLoop, HandlerKind, Result};

/// The sending end of a [channel](EventLoop::channel). Clone it for each thread.
pub struct Sender<T>(Producer<T>);

impl<T: Send> Sender<T> {
    /// Sends a message, and waits for room if there is none.
    ///
    /// # Errors
    ///
    /// If the loop is gone, or if the channel is full and the caller is on the loop's own thread,
    /// where waiting would deadlock. The error holds the message.
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        self.0.0.push(message, true, |message| message)
    }

    /// Sends a message if there is room.
    ///
    /// # Errors
    ///
    /// If the loop is gone or the channel is full. The error holds the message.
    pub fn try_send(&self, message: T) -> Result<(), SendError<T>> {
        self.0.0.push(message, false, |message| message)
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Sender(Producer::new(&self.0.0))
    }
}

impl<T> fmt::Debug for Sender<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sender").finish_non_exhaustive()
    }
}

/// # Channels
impl<S, B: ApiState> EventLoop<S, B> {
    /// Makes a channel that holds up to `capacity` messages. The loop calls `handler` with each
    /// message in order, at most 256 times in a turn.
    ///
    /// The channel counts as a watched descriptor. It ends, and `handler` is dropped, once every
    /// sender is dropped and every message handled.
    ///
    /// ```
    /// # let mut el = ae_select::EventLoop::<u64>::new()?;
    /// let sender = el.channel(16, |_, sum, n: u64| *sum += n)?;
    /// std::thread::spawn(move || (1..=100).try_for_each(|n| sender.send(n)));
    ///
    /// let mut sum = 0;
    /// el.run_until_idle(&mut sum)?;
    /// assert_eq!(sum, 5050);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If `capacity` is zero, or a descriptor cannot be opened or watched.
    pub fn channel<T: Send + 'static>(
        &mut self,
        capacity: usize,
        mut handler: impl FnMut(&mut Self, &mut S, T) + 'static,
    ) -> Result<Sender<T>> {
        if capacity == 0 {
            return Err(Error::new(Cause::NoCapacity));
        }
        let receiver = Receiver::new(self.wakers.open()?, capacity);
        let queue = Arc::clone(&receiver.0);
        let label = (HandlerKind::Message, type_name_of_val(&handler), None);
        self.watch_waker(&queue.waker, None, move |el, state, io| {
            receiver.0.dispatch_batch(el, io, |el, message| {
                el.timed(state, label, |el, state| handler(el, state, message));
            });
        })?;
        Ok(Sender(Producer::new(&queue)))
    }
}
