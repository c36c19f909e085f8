//! The hooks that run before and after the loop's sleep.

use std::rc::Rc;

use crate::error::Cause;
use crate::serial::Serial;
use crate::{ApiState, Error, EventLoop, HandlerKind, Result};

/// The key of a sleep hook, for [`EventLoop::remove_hook`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HookId(SortKey);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Stage {
    Before,
    LastBefore,
    After,
}

/// The sort key of a hook: hooks run by stage, and then in the order in which they were added.
type SortKey = (Stage, Serial);
type Hook<S, B> = Rc<dyn Handler<S, B>>;

/// A hook's closure, with its type name for slow-handler reports.
pub(crate) trait Handler<S, B>: Fn(&mut EventLoop<S, B>, &mut S) {
    fn name(&self) -> &'static str {
        std::any::type_name::<Self>()
    }
}

impl<S, B, F: Fn(&mut EventLoop<S, B>, &mut S)> Handler<S, B> for F {}

/// Every hook, in the order in which they run.
pub(crate) type Hooks<S, B> = Vec<(SortKey, Hook<S, B>)>;

/// # Sleep hooks
impl<S, B: ApiState> EventLoop<S, B> {
    /// Adds a hook that runs before every poll. Hooks run in the order in which they were added.
    ///
    /// A server uses this hook to batch work that many handlers asked for, such as syncing a log. A
    /// timer that the hook sets counts for the coming sleep. Hooks are `Fn` because a nested turn
    /// re-enters them.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # let mut el = ae_select::EventLoop::<Vec<&str>>::new()?;
    /// el.before_sleep(|_, log| log.push("hook"));
    /// el.call_after(Duration::ZERO, |_, log| log.push("timer"));
    ///
    /// let mut log = Vec::new();
    /// el.run_until_idle(&mut log)?;
    /// assert_eq!(log, ["hook", "timer", "hook"]);
    /// # Ok::<(), std::io::Error>(())
    /// ```
    #[doc(alias = "aeSetBeforeSleepProc")]
    pub fn before_sleep(&mut self, hook: impl Fn(&mut Self, &mut S) + 'static) -> HookId {
        self.add_hook(Stage::Before, Rc::new(hook))
    }

    /// Adds a hook that runs after every [`before_sleep`](Self::before_sleep) hook, whenever those
    /// were added. A library flushes its output here, once the application has made it durable.
    ///
    /// A library can have output pending for a descriptor that it does not watch. So while there is
    /// such a hook, a [`DONT_WAIT`](crate::Turn::DONT_WAIT) turn polls and calls the hooks if any
    /// descriptor is in the loop, watched or not.
    pub fn last_before_sleep(&mut self, hook: impl Fn(&mut Self, &mut S) + 'static) -> HookId {
        self.add_hook(Stage::LastBefore, Rc::new(hook))
    }

    /// Adds a hook that runs after every poll, before any handler. Hooks run in the order in which
    /// they were added.
    #[doc(alias = "aeSetAfterSleepProc")]
    pub fn after_sleep(&mut self, hook: impl Fn(&mut Self, &mut S) + 'static) -> HookId {
        self.add_hook(Stage::After, Rc::new(hook))
    }

    /// Removes a hook. It is not called again, even in the turn under way.
    ///
    /// # Errors
    ///
    /// If the key is stale.
    pub fn remove_hook(&mut self, id: HookId) -> Result<()> {
        let found = self.hooks.binary_search_by_key(&id.0, |(key, _)| *key);
        let index = found.map_err(|_| Error::new(Cause::Stale("hook")))?;
        self.hooks.remove(index);
        Ok(())
    }

    fn add_hook(&mut self, stage: Stage, hook: Hook<S, B>) -> HookId {
        let key = (stage, self.serials.take());
        let index = self.hooks.partition_point(|(other, _)| *other < key);
        self.hooks.insert(index, (key, hook));
        HookId(key)
    }

    pub(crate) fn has_last_hook(&self) -> bool {
        self.hooks.iter().any(|((stage, _), _)| *stage == Stage::LastBefore)
    }

    #[inline]
    pub(crate) fn run_before_sleep(&mut self, state: &mut S) {
        self.run_hooks(state, Stage::Before, HandlerKind::BeforeSleep);
        self.run_hooks(state, Stage::LastBefore, HandlerKind::BeforeSleep);
    }

    #[inline]
    pub(crate) fn run_after_sleep(&mut self, state: &mut S) {
        self.run_hooks(state, Stage::After, HandlerKind::AfterSleep);
    }

    /// Runs the hooks of one stage. A hook that is added to the stage meanwhile waits for the next
    /// turn.
    #[inline]
    fn run_hooks(&mut self, state: &mut S, stage: Stage, kind: HandlerKind) {
        // A hook may add or remove hooks, so progress is tracked by sort key and not by index.
        let (mut last_run, end): (SortKey, SortKey) = ((stage, 0), (stage, self.serials.cutoff()));
        while let Some((key, hook)) = self.hooks.iter().find(|(key, _)| *key > last_run)
            && *key < end
        {
            last_run = *key;
            let hook = Rc::clone(hook);
            self.timed(state, (kind, hook.name(), None), |el, state| hook(el, state));
        }
    }
}
