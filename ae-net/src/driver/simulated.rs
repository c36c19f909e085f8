//! Runs a simulated link on the loop's timers, in place of watching a socket.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, HookId, Next, TimerId};

use super::connection::Connection;
use super::{Registry, open};
use crate::machine::Origin;
use crate::sim::link::SharedLink;
use crate::transport::{Transport, Wire};
use crate::{Conn, Service};

struct Simulation<S, B> {
    connection: Rc<Connection<S, B>>,
    link: SharedLink,
    hook: Cell<Option<HookId>>,
    timer: Cell<Option<TimerId>>,
}

/// Makes a connection that is served as if a listener had accepted it.
pub(crate) fn accept<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    service: Service<S, B>,
    link: SharedLink,
) -> io::Result<Conn> {
    let service = Registry::bind_service(el, service)?;
    service.check_room()?;
    let filter = service.new_filter(None)?;
    let connection = open::create(service, Origin::Accepted, false);
    connection.set_transport(Transport::new(Wire::Simulated(Rc::clone(&link)), filter));
    connection.registry().insert(&connection);
    connection.handshake(el);
    connection.apply(el);

    let key = connection.key;
    let simulation =
        Rc::new(Simulation { connection, link, hook: Cell::new(None), timer: Cell::new(None) });
    // This hook is added after the registry's, so it sees what the flush has sent.
    let for_hook = Rc::clone(&simulation);
    simulation.hook.set(Some(el.last_before_sleep(move |el, _| for_hook.set_timer(el))));
    Ok(key)
}

impl<S: 'static, B: ApiState> Simulation<S, B> {
    fn set_timer(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        if let Some(timer) = self.timer.take() {
            _ = el.cancel_timer(timer);
        }
        let link = self.link.borrow();
        if link.is_over() {
            _ = self.hook.take().map(|hook| el.remove_hook(hook));
        } else if let Some(at) = link.next_event() {
            let simulation = Rc::clone(self);
            self.timer.set(Some(el.add_timer_at(at.max(el.now()), move |el, state, _| {
                simulation.step(el, state);
                Next::Stop
            })));
        }
    }

    fn step(&self, el: &mut EventLoop<S, B>, state: &mut S) {
        self.link.borrow_mut().advance(el.now());
        let ready = self.link.borrow().ready();
        if ready.is_writable() {
            self.connection.on_writable(el);
        }
        if ready.is_readable() {
            self.connection.on_readable(el, state);
        }
    }
}
