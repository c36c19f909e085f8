//! A listener whose clients are awaited.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::{fmt, io};

use ae_core::{ApiState, EventLoop};
use ae_net::{Address, Listener, Net, Service};
use ae_task::Tasks;

use crate::Stream;
use crate::calls::{Call, Calls};
use crate::state::{Table, Waiter};

/// A listener that yields a [`Stream`] for each client.
///
/// The loop accepts clients whether or not a future is waiting, so bound them with the service's
/// [`max_connections`](Service::max_connections). Dropping the acceptor closes the listener, and resets
/// the clients that it has not yielded.
pub struct Acceptor {
    listener: Listener,
    queue: Rc<RefCell<Queue>>,
    calls: Rc<dyn Calls>,
}

#[derive(Default)]
struct Queue {
    streams: VecDeque<Stream>,
    has_ended: bool,
    waiter: Waiter,
}

/// The listener's end of the queue. Each connection leaves the listener's service when it opens, so
/// this is dropped once the listener has closed and the last handshake is over.
struct Feed(Weak<RefCell<Queue>>);

impl Drop for Feed {
    fn drop(&mut self) {
        if let Some(queue) = self.0.upgrade() {
            let queue = &mut *queue.borrow_mut();
            queue.has_ended = true;
            queue.waiter.wake();
        }
    }
}

impl Acceptor {
    /// [Listens](Net::listen) on `address`.
    ///
    /// # Errors
    ///
    /// As for [`Net::listen`] and [`Tasks::local_handle`].
    pub fn listen<S: 'static, B: ApiState>(
        el: &mut EventLoop<S, B>,
        address: impl Into<Address>,
        service: Service<S, B>,
    ) -> io::Result<Acceptor> {
        let calls: Rc<dyn Calls> = Rc::new(el.local_handle()?);
        let (queue, table) = (Rc::<RefCell<Queue>>::default(), Table::default());
        let (feed, service) = (Feed(Rc::downgrade(&queue)), table.serve(service));
        let for_streams = Rc::clone(&calls);
        let accepting = service.clone().on_open(move |el, _, conn| {
            let Feed(queue) = &feed;
            match queue.upgrade().filter(|_| el.set_service(conn, service.clone()).is_ok()) {
                Some(queue) => {
                    let queue = &mut *queue.borrow_mut();
                    queue.streams.push_back(Stream::of(conn, &table, Rc::clone(&for_streams)));
                    queue.waiter.wake();
                }
                None => _ = el.abort(conn),
            }
        });
        Ok(Acceptor { listener: el.listen(address, accepting)?, queue, calls })
    }

    /// Waits for the next client whose handshake is over. Dropping the future loses none.
    ///
    /// # Errors
    ///
    /// [`io::ErrorKind::ConnectionAborted`] once the listener has closed, as it does in a
    /// [shutdown](Net::shutdown), and every client has been yielded. No other error ends the accepting:
    /// those go to the service's [`on_accept_error`](Service::on_accept_error).
    pub async fn accept(&mut self) -> io::Result<Stream> {
        poll_fn(|context| {
            let queue = &mut *self.queue.borrow_mut();
            match queue.streams.pop_front() {
                Some(stream) => Poll::Ready(Ok(stream)),
                None if queue.has_ended => {
                    let message = "no more clients will come: the listener has closed";
                    Poll::Ready(Err(io::Error::new(io::ErrorKind::ConnectionAborted, message)))
                }
                None => queue.waiter.wait(context),
            }
        })
        .await
    }

    /// The listener's key, for calls such as [`listener_address`](Net::listener_address).
    pub fn listener(&self) -> Listener {
        self.listener
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.calls.make(Call::CloseListener(self.listener));
        self.queue.take().streams.into_iter().for_each(Stream::abort);
    }
}

impl fmt::Debug for Acceptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Acceptor").field(&self.listener).finish()
    }
}
