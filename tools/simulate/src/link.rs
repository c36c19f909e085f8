//! What is known of one connection: its peer, and what the program has done and been told.

use std::rc::Rc;

use ae_core::Time;
use ae_net::{Conn, EarlyInput, Net};

use crate::case::{Act, Route, Spec};
use crate::peer::Peer;
use crate::world::Loop;

pub(crate) struct Link {
    pub(crate) spec: Rc<Spec>,
    /// How the program opened the connection. It is `None` if the peer dialled.
    pub(crate) route: Option<Route>,
    pub(crate) is_unix: bool,
    pub(crate) began: Time,
    pub(crate) peer: Peer,
    /// The key, which the program learns of an accepted connection only from a callback.
    pub(crate) conn: Option<Conn>,
    /// The service whose listener the peer dialled.
    pub(crate) listener: Option<usize>,
    /// The length of a header that `on_data` has yet to take, the service whose filter follows it, and what
    /// that does with the bytes behind the header.
    pub(crate) header: Option<(usize, usize, EarlyInput)>,
    pub(crate) record: Record,
}

#[derive(Default)]
pub(crate) struct Record {
    pub(crate) written: Vec<u8>,
    /// How many writes there have been, and how many of them were answers of `on_data`.
    pub(crate) writes: usize,
    pub(crate) answers: usize,
    pub(crate) largest_write: usize,
    /// What had been offered, consumed and written at the last flush, and what was due then.
    pub(crate) at_last_turn: [usize; 4],
    /// How much of a reply `on_drained` has yet to write.
    pub(crate) unfed: usize,
    /// Whether a write has said that the output is full, and `on_drained` has not come since.
    pub(crate) awaits_drained: bool,
    pub(crate) has_been_full: bool,
    /// Whether `poll_flush` has been pending, and `on_drained` has not come with an empty queue since.
    pub(crate) awaits_flush: bool,
    pub(crate) has_awaited_flush: bool,
    pub(crate) has_written_in_on_data: bool,
    pub(crate) has_sent_a_file: bool,
    pub(crate) has_a_bad_file: bool,
    pub(crate) passed_max_output: bool,
    /// Whether the budget could explain the end of the connection.
    pub(crate) may_be_evicted: bool,
    /// Whether the idle timeout had passed by its end. Its partner's bytes can move before `on_close`.
    pub(crate) was_idle: bool,
    pub(crate) offered: usize,
    pub(crate) consumed: usize,
    pub(crate) is_in_on_data: bool,
    /// Whether `on_end` or `on_drained` is running, and so may still write its reply.
    pub(crate) is_replying: bool,
    /// Whether a filter has refused the input that came before it.
    pub(crate) had_early_input: bool,
    /// Once the kernel has all the output and its end, how much input had arrived when the connection was
    /// last seen alive.
    pub(crate) handed_all_over: Option<usize>,
    pub(crate) is_paused: bool,
    /// When the connection was last paused or resumed.
    pub(crate) paused_at: Time,
    /// Whether the present service has had a callback, and whether an earlier one has.
    pub(crate) has_opened: bool,
    pub(crate) has_been_open: bool,
    pub(crate) has_moved: bool,
    pub(crate) has_new_timeouts: bool,
    /// Whether an earlier service may have begun to close the connection at the end of its input.
    pub(crate) may_be_closing: bool,
    /// Whether a shutdown may have begun to close it, under a service without `on_shutdown`.
    pub(crate) was_closed_by_stop: bool,
    /// How much plain text the peer had sent when a filter was started.
    pub(crate) filter_began_at: Option<usize>,
    pub(crate) opened_at: Time,
    pub(crate) was_told_of_end: bool,
    pub(crate) was_told_of_shutdown: bool,
    pub(crate) called_close_write: bool,
    pub(crate) called_close: bool,
    pub(crate) close_called_at: Option<Time>,
    pub(crate) called_abort: bool,
    /// The link at the other side of a relay, and how much had been written before that began.
    pub(crate) relay: Option<(usize, usize)>,
    pub(crate) relayed_at: Time,
    /// Whether the connect or the handshake had failed by the time that the relay began.
    pub(crate) was_relayed_too_late: bool,
    /// When `on_data` last got new bytes.
    pub(crate) last_input: Time,
    /// When `on_timeout` last reported the idle timeout, and the read timeout.
    pub(crate) last_timeouts: [Time; 2],
    /// When the program or the peer last did anything.
    pub(crate) last_touched: Time,
    pub(crate) stop: Option<Stop>,
    /// When the key was first seen to be stale.
    pub(crate) gone_at: Option<Time>,
    pub(crate) report: Option<Report>,
}

/// The first shutdown that a connection met.
#[derive(Clone, Copy)]
pub(crate) struct Stop {
    pub(crate) at: Time,
    /// How much input had reached the kernel by then.
    pub(crate) arrived: usize,
    /// Whether the peer had sent any byte.
    pub(crate) had_spoken: bool,
    pub(crate) deadline: Time,
}

/// What `on_close` was told.
#[derive(Clone, Copy)]
pub(crate) struct Report {
    pub(crate) is_clean: bool,
    pub(crate) was_aborted: bool,
    pub(crate) was_cut_off: bool,
    pub(crate) unsent: usize,
    pub(crate) relayed: usize,
}

impl Link {
    /// How much output is queued, which is none without a live key.
    pub(crate) fn queued(&self, el: &Loop) -> usize {
        self.conn.and_then(|conn| el.queued(conn).ok()).unwrap_or(0)
    }

    /// Whether the peer has reset the connection. A Unix socket has no reset.
    pub(crate) fn was_reset(&self) -> bool {
        !self.is_unix && matches!(self.peer.fault, Some((Act::Reset, _)))
    }

    pub(crate) fn is_adopted(&self) -> bool {
        matches!(self.route, Some(Route::AdoptTcp | Route::AdoptUnix))
    }

    /// Whether the connection stops reading while its output is full, at least for a while.
    pub(crate) fn pauses_when_full(&self) -> bool {
        self.spec.pause_when_full.unwrap_or(self.route.is_none() || self.is_adopted())
    }

    /// Whether the program can see the peer's input end. A Unix socket has no reset.
    pub(crate) fn peer_may_have_ended(&self) -> bool {
        self.peer.has_ended || self.peer.has_connected && self.peer.socket.is_none()
    }

    /// Whether nothing has happened that ends either direction.
    pub(crate) fn is_undisturbed(&self) -> bool {
        !self.record.called_close_write && !self.peer.has_ended && self.is_sound()
    }

    /// Whether nothing has happened that closes or fails the connection, other than half-closes.
    pub(crate) fn is_sound(&self) -> bool {
        let Record { called_close, called_abort, has_a_bad_file, stop, gone_at, .. } = self.record;
        let is_ending = called_close || called_abort || has_a_bad_file || stop.is_some();
        !is_ending && !self.record.may_be_closing && gone_at.is_none() && self.peer.fault.is_none()
    }

    /// Whether nothing has ever kept the connection from reading.
    pub(crate) fn reads_at_once(&self) -> bool {
        let record = &self.record;
        let was_paused = record.is_paused || record.paused_at != Time::default();
        record.has_opened
            && !was_paused
            && !record.has_been_full
            && !record.has_moved
            && record.relay.is_none()
            && !self.peer.has_ended
    }

    /// Whether the connection is plain and open, has read all input, and has had nothing to send.
    pub(crate) fn is_idle(&self) -> bool {
        let record = &self.record;
        let is_plain = !self.spec.filtered && self.header.is_none() && record.relay.is_none();
        let has_all_input = self.peer.sent() == record.offered && self.peer.pending.is_empty();
        let is_quiet = record.writes == 0 && has_all_input;
        record.has_opened && self.is_undisturbed() && is_plain && is_quiet
    }

    /// Whether the connection is open with a direction that has ended, and so has no timeout of its own.
    pub(crate) fn only_waits(&self) -> bool {
        self.is_sound()
            && !(self.peer.has_ended
                && (self.spec.closes_on_end() || self.record.called_close_write))
    }

    /// When a byte last moved, or the program or the peer did anything.
    pub(crate) fn last_event(&self) -> Time {
        let (peer, record) = (&self.peer, &self.record);
        let times = [peer.last_arrival, peer.last_delivery, peer.last_read, record.last_input];
        times.into_iter().fold(record.last_touched.max(self.began).max(record.opened_at), Time::max)
    }
}
