//! What passes between the machine and its driver.

use std::io;
use std::rc::Rc;

use ae_core::Time;

use crate::limits::Limits;
use crate::memory::{Buffer, Pool};

/// What the machine needs to know of a service.
pub(crate) struct Policy {
    pub(crate) limits: Limits,
    pub(crate) pool: Rc<Pool>,
    pub(crate) closes_on_end: bool,
    pub(crate) has_on_drained: bool,
    pub(crate) has_on_shutdown: bool,
    pub(crate) has_on_timeout: bool,
    pub(crate) has_filter: bool,
}

/// How a connection began.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Origin {
    Accepted,
    Outgoing,
    Adopted,
}

/// What the driver has to arrange. It describes the state and not a change, so asking twice or
/// applying it twice does no harm.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Effects {
    pub(crate) watch_readable: bool,
    pub(crate) watch_writable: bool,
    /// There is a [`Step`] to take in the next flush.
    pub(crate) flush: bool,
    /// A [`Notice`] is due.
    pub(crate) notify: bool,
    pub(crate) wake: Option<Wake>,
    /// The transport has to be closed now, and nothing else matters.
    pub(crate) close: Option<Close>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Wake {
    pub(crate) at: Time,
    /// It is only to look for a dead peer, which is no reason for an idle loop to keep running.
    pub(crate) background: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Close {
    /// The peer can read everything, and then sees a normal end.
    Clean,
    /// Nothing was dropped here, but the kernel may not have delivered it all.
    Unconfirmed,
    /// The stream was cut, and the peer must not take it for whole.
    Reset,
}

/// A call that the machine wants made on the transport. Each has an event for its result.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    /// Send from the queue.
    Send,
    /// Find out whether what the transport took has reached the socket.
    Flush,
    /// Look at the socket's state and its send queue.
    Probe,
    /// Have the filter mark the end of the stream.
    EndFilter,
    /// Send the end of the stream.
    End,
    /// Try the connect again.
    Connect,
}

/// The result of [`Step::Send`].
pub(crate) enum Sent {
    /// The transport took `count` bytes, which are `all` that were tried or not.
    Took {
        count: usize,
        all: bool,
    },
    Failed(io::Error),
    /// The first segment's file has shrunk or failed, or the filter has refused it.
    Unreadable(io::Error),
    /// The first segment could not be spliced, and these are its bytes.
    Unpiped(Buffer),
}

impl Sent {
    #[inline]
    pub(crate) fn of(tried: usize, result: io::Result<usize>) -> Sent {
        result.map_or_else(Sent::Failed, |count| Sent::Took { count, all: count == tried })
    }
}

/// What a look at a socket that has not failed finds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe {
    /// The size of the kernel's send queue, or zero where the system does not tell.
    pub(crate) send_queue: usize,
    /// A Unix peer has closed its socket, and not just its half.
    pub(crate) hung_up: bool,
}

/// What a filter holds between the machine and the socket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FilterState {
    /// A read may find something although the socket is not readable.
    pub(crate) holds_input: bool,
    pub(crate) holds_output: bool,
    /// The socket has had input, even if that has not made a whole record yet.
    pub(crate) bytes_arrived: bool,
}

/// A callback that can fall due, or a read that can lead to one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Notice {
    Open,
    Shutdown,
    Drained,
    Input,
    /// The filter has input, of which the socket will not tell.
    Read,
    End,
    Close,
}

impl Notice {
    /// In the order in which they are delivered.
    pub(crate) const ALL: [Notice; 7] = [
        Notice::Open,
        Notice::Shutdown,
        Notice::Drained,
        Notice::Input,
        Notice::Read,
        Notice::End,
        Notice::Close,
    ];
}
