//! The tasks of a loop that are ready: futures that were woken, and blocking work that has ended.
//!
//! A trigger runs one *pass* over them in a turn. It stays set for as long as anything is queued, also
//! during the pass, so a nested turn or the turn after a panic goes on with the rest.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use ae_core::Trigger;
use ae_core::backend::Process;

use crate::TaskId;
use crate::inbox::{Inbox, Receiver};

thread_local! {
    /// The queue that last began a pass on this thread. A wake that reaches it this way takes no
    /// lock, which makes it about a third faster.
    static LATEST: RefCell<Weak<RunQueue>> = const { RefCell::new(Weak::new()) };
}

pub(crate) struct RunQueue {
    trigger: Trigger,
    /// Whether the trigger is known to be set.
    is_due: Cell<bool>,
    this_pass: RefCell<VecDeque<TaskId>>,
    next_pass: RefCell<VecDeque<TaskId>>,
    pub(crate) inbox: Receiver,
}

/// Has the loop that owns `inbox` poll a future. Any thread may call this.
pub(crate) fn wake(inbox: &Arc<Inbox>, id: TaskId) {
    match LATEST.try_with(|latest| latest.borrow().upgrade()) {
        Ok(Some(queue)) if Arc::ptr_eq(&queue.inbox.0, inbox) => {
            queue.push(&queue.this_pass, id);
        }
        _ => inbox.send(id),
    }
}

impl RunQueue {
    pub(crate) fn new(process: Process, trigger: Trigger) -> Rc<RunQueue> {
        let (is_due, this_pass, next_pass) = Default::default();
        let inbox = Receiver::new(process, trigger.clone());
        Rc::new(RunQueue { trigger, is_due, this_pass, next_pass, inbox })
    }

    /// Makes room for `count` tasks, so that a wake does not allocate.
    pub(crate) fn reserve(&self, count: usize) {
        self.inbox.reserve(count);
        self.this_pass.borrow_mut().reserve(count);
        self.next_pass.borrow_mut().reserve(count);
    }

    #[inline]
    fn push(&self, pass: &RefCell<VecDeque<TaskId>>, id: TaskId) {
        pass.borrow_mut().push_back(id);
        if !self.is_due.replace(true) {
            self.trigger.set();
        }
    }

    #[inline]
    pub(crate) fn defer(&self, id: TaskId) {
        self.push(&self.next_pass, id);
    }

    pub(crate) fn begin_pass(self: &Rc<Self>) {
        _ = LATEST.try_with(|latest| latest.replace(Rc::downgrade(self)));
        let (this_pass, next_pass) =
            (&mut *self.this_pass.borrow_mut(), &mut *self.next_pass.borrow_mut());
        next_pass.append(this_pass);
        std::mem::swap(this_pass, next_pass);
    }

    #[inline]
    pub(crate) fn pop(&self) -> Option<TaskId> {
        let queue = &mut *self.this_pass.borrow_mut();
        if queue.is_empty() {
            self.inbox.take(queue);
        }
        queue.pop_front()
    }

    /// Clears the trigger unless another pass is needed.
    pub(crate) fn rest(&self) {
        if self.this_pass.borrow().is_empty() && self.next_pass.borrow().is_empty() {
            self.is_due.set(false);
            self.inbox.clear_if_empty();
        }
    }
}
