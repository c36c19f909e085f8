//! The types that pass between the machine and its driver.

use std::io;
use std::rc::Rc;

use ae_core::Time;

use crate::limits::Limits;
use crate::memory::{Buffer, Pool};

/// The settings of a service that the machine needs, without the callbacks themselves.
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

/// What the driver has to arrange for a connection. The effects describe a state and not a change,
/// so asking for them twice or applying them twice does no harm.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Effects {
    pub(crate) watch_readable: bool,
    pub(crate) watch_writable: bool,
    /// There is a [`Step`] to take in the next flush.
    pub(crate) flush: bool,
    /// A [`Notice`] is due.
    pub(crate) notify: bool,
    pub(crate) wake: Option<Wake>,
    /// The transport has to be closed now, in this way. The other effects then do not matter.
    pub(crate) close: Option<Close>,
}

/// A request for the connection's timer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Wake {
    pub(crate) at: Time,
    /// Whether the timer only checks for a dead peer, and so must not keep an idle loop running.
    pub(crate) background: bool,
}

/// How the transport is to be closed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Close {
    /// The peer can read everything, and then sees a normal end.
    Clean,
    /// No output was dropped, but the kernel may not have delivered all of it.
    Unconfirmed,
    /// The stream was truncated or aborted, and the peer must not mistake it for complete.
    Reset,
}

/// A call that the machine wants made on the transport. Each result comes back as an event.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Step {
    /// Send from the queue.
    Send,
    /// Push on the bytes that the filter or the backend holds, and find out whether all of them
    /// have reached the socket.
    Flush,
    /// Check the socket for an error or a hang-up, and read the size of its send queue.
    Probe,
    /// Have the filter mark the end of the stream, as TLS does with close_notify.
    EndFilter,
    /// Send the end of the stream, with `shutdown(SHUT_WR)`.
    End,
    /// Try the connect again.
    Connect,
}

/// The result of [`Step::Send`].
pub(crate) enum Sent {
    /// The transport took `count` bytes. `all` is false if it had no room for the rest of the send.
    Took {
        count: usize,
        all: bool,
    },
    Failed(io::Error),
    /// The first segment's file has shrunk or cannot be read, or the filter has refused the output.
    Unreadable(io::Error),
    /// The first segment could not be spliced, so its bytes were read from the pipe into this
    /// buffer.
    CopiedFromPipe(Buffer),
}

impl Sent {
    #[inline]
    pub(crate) fn of(tried: usize, result: io::Result<usize>) -> Sent {
        result.map_or_else(Sent::Failed, |count| Sent::Took { count, all: count == tried })
    }
}

/// The result of [`Step::Probe`] on a socket that has not failed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Probe {
    /// The size of the kernel's send queue, or zero on a system that does not report it.
    pub(crate) send_queue: usize,
    /// Whether a Unix peer has closed its socket, as opposed to half-closing it.
    pub(crate) hung_up: bool,
}

/// What a filter holds between the machine and the socket.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FilterState {
    /// Whether a read may return input even though the socket is not readable.
    pub(crate) holds_input: bool,
    pub(crate) holds_output: bool,
    /// Whether bytes have come from the socket, even if they do not make a whole record yet.
    pub(crate) bytes_arrived: bool,
}

/// A callback that can fall due, or a read that can lead to one.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Notice {
    Open,
    Shutdown,
    Drained,
    Input,
    /// The filter holds input, for which the socket will not be reported readable.
    Read,
    End,
    Close,
}

impl Notice {
    /// Every notice, in the order of delivery.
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
