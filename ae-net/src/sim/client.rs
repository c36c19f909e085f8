//! The scripted client that a test connects to a service.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use ae_core::{ApiState, EventLoop};

use super::kernel::CAPACITY;
use super::script::{Action, Script};
use super::stream::{Peer, Stream};
use super::{Poller, Socket};
use crate::driver;
use crate::machine::Origin;
use crate::{Conn, Service};

/// The addresses of every client's connection, from the range that is reserved for documentation.
const SERVICE_ADDRESS: ([u8; 4], u16) = ([192, 0, 2, 1], 80);
const CLIENT_ADDRESS: ([u8; 4], u16) = ([192, 0, 2, 2], 50_000);

/// The client's end of a simulated TCP connection.
///
/// Each action is added to a script, which runs in order while the loop runs. More actions may be
/// added at any time. Unless it is told to read slowly, the client reads all that it is sent at
/// once.
#[derive(Clone)]
pub struct Client {
    script: Rc<RefCell<Script>>,
    conn: Conn,
}

/// How the stream ended, as a [`Client`] saw it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum End {
    /// The client read everything, and then the end of the stream.
    Normal,
    /// The connection was reset, and what the client had not read is lost.
    Reset,
}

impl Client {
    /// Connects to `service`, as if a listener had accepted the client. `on_open` follows.
    ///
    /// # Errors
    ///
    /// If the service's limits contradict each other, its filter cannot be made, or a shutdown is
    /// under way. Also if clones of the service have `max_connections` clients already.
    pub fn connect<S: 'static, B: ApiState>(
        el: &mut EventLoop<S, B>,
        service: Service<S, B>,
    ) -> io::Result<Client> {
        let script = Rc::new(RefCell::new(Script::new(el.now())));
        let (kernel, peer) = (Rc::clone(&Poller::install(el).kernel), Peer::Script(script.clone()));
        let stream = Stream::new(SERVICE_ADDRESS.into(), CLIENT_ADDRESS.into(), peer, CAPACITY);
        let id = kernel.borrow_mut().add(stream);
        let socket = Socket::of(&kernel, id, true);
        Ok(Client { conn: driver::serve_simulated(el, socket, service, Origin::Accepted)?, script })
    }

    /// The key by which the service knows this connection.
    pub fn conn(&self) -> Conn {
        self.conn
    }

    fn then(&self, action: Action) -> &Client {
        self.script.borrow_mut().actions.push_back(action);
        self
    }

    /// Sends `data`. The script waits while 64 KiB are unread, as a blocking write would.
    pub fn send(&self, data: impl AsRef<[u8]>) -> &Client {
        self.then(Action::Send(data.as_ref().to_vec().into()))
    }

    /// Lets `time` pass before the next action. Reading goes on meanwhile.
    pub fn wait(&self, time: Duration) -> &Client {
        self.then(Action::Wait(time))
    }

    /// From this point of the script, reads up to `bytes` at a time and pauses for `interval` after
    /// each read. Zero bytes stop the reading, and `usize::MAX` with no interval restores full
    /// speed. Up to 64 KiB can be in flight to the client.
    pub fn read_slowly(&self, bytes: usize, interval: Duration) -> &Client {
        self.then(Action::ReadSlowly(bytes, interval))
    }

    /// From this point of the script, splits the bytes of both directions into random pieces, and
    /// delays each piece by up to `longest_delay`. The same seed gives the same run with the same
    /// version of this crate.
    pub fn scramble(&self, seed: u64, longest_delay: Duration) -> &Client {
        self.then(Action::Scramble(seed, longest_delay))
    }

    /// Half-closes. The client goes on reading, and sends nothing more.
    pub fn close_write(&self) -> &Client {
        self.then(Action::CloseWrite)
    }

    /// Resets the connection, which ends the script and the reading.
    pub fn reset(&self) -> &Client {
        self.then(Action::Reset)
    }

    /// All that the client has read so far.
    pub fn received(&self) -> Vec<u8> {
        self.script.borrow().received.clone()
    }

    /// How the service ended the stream, and how long after the connect the client saw the end. It
    /// is `None` until the client has seen it.
    pub fn end(&self) -> Option<(End, Duration)> {
        self.script.borrow().end
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("conn", &self.conn)
            .field("end", &self.end())
            .finish_non_exhaustive()
    }
}
