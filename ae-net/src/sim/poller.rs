//! Runs a simulated network on the loop's timers, and calls the handlers of its ready sockets as the
//! loop calls those of descriptors.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask, Next, TimerId};

use super::Socket;
use super::kernel::{CAPACITY, Id, Kernel};
use crate::driver;

type Handler<S, B> = Rc<dyn Fn(&mut EventLoop<S, B>, &mut S)>;

const DIRECTIONS: [Mask; 2] = [Mask::READABLE, Mask::WRITABLE];

struct Watch<S, B> {
    /// The handler of each of `DIRECTIONS`.
    handlers: [Option<Handler<S, B>>; 2],
    interest: Mask,
}

impl<S, B> Watch<S, B> {
    /// Returns the handler for `DIRECTIONS[index]`, if that is watched. A handler that is running has
    /// a second reference, and a nested turn neither enters it nor wakes up for it.
    fn callable(&self, index: usize) -> Option<&Handler<S, B>> {
        let is_watched = self.interest.contains(DIRECTIONS[index]);
        self.handlers[index].as_ref().filter(|handler| is_watched && Rc::strong_count(handler) == 1)
    }
}

pub(crate) struct Poller<S, B> {
    pub(super) kernel: Rc<RefCell<Kernel>>,
    /// Whether `listen` and `connect` use this network. Otherwise it has only scripted clients.
    pub(super) replaces_system: Cell<bool>,
    watches: RefCell<BTreeMap<Id, Watch<S, B>>>,
    timer: Cell<Option<TimerId>>,
}

impl<S: 'static, B: ApiState> Poller<S, B> {
    pub(crate) fn of(el: &EventLoop<S, B>) -> Option<&Rc<Self>> {
        el.extension()
    }

    pub(super) fn install(el: &mut EventLoop<S, B>) -> Rc<Self> {
        Self::of(el).cloned().unwrap_or_else(|| {
            let kernel = Rc::<RefCell<Kernel>>::default();
            kernel.borrow_mut().capacity = CAPACITY;
            Self::run(el, kernel)
        })
    }

    /// Has a loop without a poller run the network of `kernel`.
    pub(super) fn run(el: &mut EventLoop<S, B>, kernel: Rc<RefCell<Kernel>>) -> Rc<Self> {
        let (replaces_system, watches, timer) = Default::default();
        let poller = Rc::new(Poller { kernel, replaces_system, watches, timer });
        el.set_extension(Rc::clone(&poller));
        // The registry's hook has to come first, so that this one sees what the flush has sent.
        driver::install(el);
        let for_hook = Rc::clone(&poller);
        el.last_before_sleep(move |el, _| for_hook.set_timer(el));
        // Sockets are served before any timer, as descriptors are. The poller's own timer then only ends
        // the sleep, unless the turn leaves these hooks out.
        let for_hook = Rc::clone(&poller);
        el.after_sleep(move |el, state| {
            let is_due =
                |timer: &mut TimerId| el.timer_deadline(*timer).is_ok_and(|at| at <= el.now());
            if let Some(timer) = for_hook.timer.get().take_if(is_due) {
                _ = el.cancel_timer(timer);
                for_hook.poll(el, state);
            }
        });
        poller
    }

    /// Sets the handler of one direction, and starts to watch that direction.
    pub(crate) fn on_ready(
        &self,
        socket: &Socket,
        direction: Mask,
        handler: impl Fn(&mut EventLoop<S, B>, &mut S) + 'static,
    ) -> io::Result<()> {
        let mut watches = self.watches.borrow_mut();
        if !watches.contains_key(&socket.id) {
            socket.may_fail(&[libc::ENOMEM, libc::ENOSPC])?;
        }
        let unwatched = Watch { handlers: [None, None], interest: Mask::NONE };
        let watch = watches.entry(socket.id).or_insert(unwatched);
        watch.handlers[usize::from(direction.is_writable())] = Some(Rc::new(handler));
        watch.interest |= direction;
        Ok(())
    }

    pub(crate) fn watch(&self, socket: &Socket, interest: Mask) {
        self.watches.borrow_mut().entry(socket.id).and_modify(|watch| watch.interest = interest);
    }

    pub(crate) fn forget(&self, socket: &Socket) {
        self.watches.borrow_mut().remove(&socket.id);
    }

    /// Returns the watched sockets that are ready, each with the index of a direction. With
    /// `spurious`, a socket is also reported whenever the network fails a call.
    fn ready(&self, spurious: bool) -> Vec<(Id, usize)> {
        let (kernel, watches) = (&mut *self.kernel.borrow_mut(), self.watches.borrow());
        let watched = watches.iter().flat_map(|(&id, watch)| {
            [0, 1]
                .into_iter()
                .filter(|&index| watch.callable(index).is_some())
                .map(move |i| (id, i))
        });
        let is_ready = |&(id, index): &(Id, usize)| {
            kernel.ready(id).contains(DIRECTIONS[index])
                || spurious && kernel.random.chance(kernel.failure_rate)
        };
        watched.filter(is_ready).collect()
    }

    fn set_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if let Some(timer) = self.timer.take() {
            _ = el.cancel_timer(timer);
        }
        let next_packet = self.kernel.borrow_mut().schedule(el.now());
        let next = if self.ready(false).is_empty() { next_packet } else { Some(el.now()) };
        let Some(at) = next else { return };
        let poller = Rc::clone(self);
        self.timer.set(Some(el.add_timer_at(at.max(el.now()), move |el, state, _| {
            poller.poll(el, state);
            Next::Stop
        })));
    }

    fn poll(self: &Rc<Self>, el: &mut EventLoop<S, B>, state: &mut S) {
        self.kernel.borrow_mut().advance(el.now());
        let mut ready = self.ready(true);
        if self.replaces_system.get() {
            // The sockets are served in a random order, and each is read before it is written.
            let salt = self.kernel.borrow_mut().random.below(u64::MAX);
            ready.sort_by_key(|&(id, _)| super::random::Random(id ^ salt).below(u64::MAX));
        }
        for (id, index) in ready {
            let handler =
                self.watches.borrow().get(&id).and_then(|watch| watch.callable(index).cloned());
            // A handler may have put another loop in the place of this one.
            if let Some(handler) =
                handler.filter(|_| Self::of(el).is_some_and(|p| Rc::ptr_eq(p, self)))
            {
                handler(el, state);
            }
        }
    }
}
