//! Waking, stopping and posting to a loop from any thread.

use std::fmt;
use std::sync::Arc;

use super::SendError;
use super::queue::{Producer, Receiver};
use crate::timer::Handler;

use crate::{ApiState, EventLoop, HandlerKind, Io, Result, Trigger};

pub(crate) struct Post<S, B>(Handler<S, B, ()>);

// SAFETY: a `Post` holds only its closure, and `Handle::post` takes none that is not `Send`.
unsafe impl<S, B> Send for Post<S, B> {}

pub(crate) type Posts<S, B> = Receiver<Post<S, B>>;

/// Wakes, stops or posts to a loop from any thread. A handle is `Send` and `Sync` whatever `S` and
/// `B` are.
///
/// While a handle exists, [`run_until_idle`](EventLoop::run_until_idle) keeps waiting.
pub struct Handle<S, B>(Producer<Post<S, B>>);

impl<S, B: ApiState> Handle<S, B> {
    /// Ends the loop's current sleep, or else its next sleep. The before-sleep hooks run before the
    /// loop sleeps again, so a hook can check for whatever the waking thread changed. Like a post, this
    /// makes a system call only if the loop is asleep or embedded.
    ///
    /// # Errors
    ///
    /// If the loop is gone.
    pub fn wake(&self) -> Result<(), SendError<()>> {
        if let Some(reason) = self.0.0.closed_reason() {
            return Err(SendError { reason, message: () });
        }
        self.0.0.waker.wake();
        Ok(())
    }

    /// Posts a call of [`EventLoop::stop`]. Because the request is a post, closures that were
    /// posted earlier run first, and a request that is made before `run` is not lost.
    ///
    /// # Errors
    ///
    /// If the loop is gone.
    pub fn stop(&self) -> Result<(), SendError<()>> {
        let posted = self.post(|el, _| el.stop());
        posted.map_err(|SendError { reason, .. }| SendError { reason, message: () })
    }

    /// Queues `closure` to run on the loop's thread. Closures run in order, at most 256 in a turn.
    ///
    /// This never waits and the queue has no bound. For back-pressure use a
    /// [channel](EventLoop::channel).
    ///
    /// # Errors
    ///
    /// If the loop is gone. The error holds the closure.
    pub fn post<F>(&self, closure: F) -> Result<(), SendError<F>>
    where
        F: FnOnce(&mut EventLoop<S, B>, &mut S) + Send + 'static,
    {
        self.0.0.push(closure, false, |closure| Post(Handler::once(closure)))
    }
}

impl<S, B> Clone for Handle<S, B> {
    fn clone(&self) -> Self {
        Handle(Producer::new(&self.0.0))
    }
}

impl<S, B> fmt::Debug for Handle<S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").finish_non_exhaustive()
    }
}

/// # Handles
impl<S, B: ApiState> EventLoop<S, B> {
    /// A handle for other threads. All handles of a loop share one watched descriptor, which is
    /// closed after the last of them is dropped.
    ///
    /// ```
    /// # let mut el = ae_select::EventLoop::<u64>::new()?;
    /// let handle = el.handle()?;
    /// std::thread::spawn(move || {
    ///     let product = (1..=10).product();
    ///     handle.post(move |_, answer| *answer = product)
    /// });
    ///
    /// let mut answer = 0;
    /// el.run_until_idle(&mut answer)?;
    /// assert_eq!(answer, 3_628_800);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If a descriptor cannot be opened or watched.
    pub fn handle(&mut self) -> Result<Handle<S, B>> {
        if let Some(posts) = &self.posts {
            return Ok(Handle(Producer::new(&posts.0)));
        }
        let posts = Posts::new(self.wakers.open()?, usize::MAX);
        self.watch_waker(&posts.0.waker, None, |el, state, io| el.run_posts(state, io))?;
        Ok(Handle(Producer::new(&self.posts.insert(posts).0)))
    }

    fn run_posts(&mut self, state: &mut S, io: Io<Trigger>) {
        let Some(queue) = self.posts.as_ref().map(|posts| Arc::clone(&posts.0)) else {
            return;
        };
        let ended = queue.dispatch_batch(self, io, |el, Post(mut closure)| {
            let label = (HandlerKind::Posted, closure.name(), None);
            el.timed(state, label, |el, state| closure.call(el, state, ()));
        });
        if ended {
            self.posts = None;
        }
    }
}
