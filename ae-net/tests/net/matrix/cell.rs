//! Bringing a connection into a state, and judging how it ended.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use ae_net::{Conn, Net};
use socket2::Socket;

use crate::link::*;
use crate::needs::Need;
use crate::rig::*;
use crate::timeouts::in_time;

const GREETING: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum State {
    Quiet,
    /// `on_data` has been offered input, and has consumed none.
    Kept,
    /// Input has come since the pause.
    Paused,
    /// Output is queued in ae-net, below the high mark.
    Queued,
    Full,
    /// The kernel has taken all the output, and the peer has read none.
    InKernel,
}

/// What the peer finds when it reads to the end.
#[derive(Clone, Copy, Debug)]
pub(super) enum Peer {
    /// All the output, and a normal end.
    Whole,
    /// Only a part, and then a reset over TCP or a normal end over a Unix socket.
    Cut,
    /// A reset over TCP. A Unix peer has all the output.
    Reset,
    /// Anything but a normal end that comes too early.
    WholeOrReset,
    /// It has closed its socket.
    Gone,
}

pub(super) type Outcome = (&'static str, Peer);

pub(super) struct Row {
    pub(super) ending: Ending,
    /// For `Quiet`, `Kept` and `Paused`.
    pub(super) no_output: Outcome,
    /// For `Queued` and `Full`.
    pub(super) queued: Outcome,
    /// Over TCP, and over a Unix socket.
    pub(super) in_kernel: [Outcome; 2],
}

pub(super) fn same(reason: &'static str, peer: Peer) -> [Outcome; 2] {
    [(reason, peer); 2]
}

pub(super) struct Ending {
    /// Sets the limits. The time is for a timeout that is meant to pass.
    pub(super) limits: fn(Service, Duration) -> Service,
    pub(super) act: fn(&mut Cell),
}

pub(super) struct Cell {
    pub(super) rig: Rig,
    pub(super) kind: Kind,
    pub(super) state: State,
    pub(super) conn: Conn,
    pub(super) peer: Option<Socket>,
    /// What `on_data` must have been offered by the end.
    pub(super) due: Vec<u8>,
    pub(super) heard: Vec<u8>,
    pub(super) end: Option<End>,
    pub(super) written: usize,
}

impl Cell {
    /// Returns nothing if a timeout passed before the state was reached.
    fn enter(mut rig: Rig, kind: Kind, state: State, service: Service) -> Option<Cell> {
        let (conn, peer) = rig.link(kind, service);
        let written = match state {
            State::Quiet | State::Kept | State::Paused => GREETING,
            State::Queued | State::InKernel => SOME,
            State::Full => PLENTY,
        };
        if state == State::InKernel {
            widen(&rig.el, conn);
        }
        let flow = rig.el.write(conn, pattern(written)).ok()?;
        assert_eq!(flow.is_full(), state == State::Full);
        let (mut heard, mut due) = (Vec::new(), Vec::new());
        if written == GREETING {
            while heard.len() < GREETING && take(&peer, &mut heard).is_none() {
                rig.step();
            }
        }
        match state {
            State::Kept => {
                peer.send(b"kept").ok()?;
                rig.until(|seen| seen.input == b"kept" || !seen.closed.is_empty());
                due.extend(b"kept");
            }
            State::Paused => {
                rig.el.pause(conn).ok()?;
                peer.send(b"waiting").ok()?;
            }
            _ => {}
        }
        rig.settle();
        let queued = rig.el.queued(conn).ok()?;
        assert_eq!(queued > 0, matches!(state, State::Queued | State::Full), "{queued} queued");
        Some(Cell { rig, kind, state, conn, peer: Some(peer), due, heard, end: None, written })
    }

    pub(super) fn peer(&self) -> &Socket {
        self.peer.as_ref().unwrap()
    }

    /// The peer sends input that has to be offered.
    pub(super) fn say(&mut self, data: &[u8]) {
        say(self.peer(), data);
        self.due.extend(data);
    }

    /// Resumes a paused connection, which must have kept its input, whatever has happened.
    pub(super) fn resume(&mut self) {
        if self.state == State::Paused {
            self.rig.settle();
            assert_eq!(self.rig.seen.log, ["open"], "it was paused");
            self.rig.el.resume(self.conn).unwrap();
            self.due.splice(..0, *b"waiting");
        }
    }

    pub(super) fn read_to_end(&mut self) {
        let (rest, end) = self.rig.hear_end(self.peer.as_ref().unwrap());
        self.heard.extend(rest);
        self.end = Some(end);
    }

    pub(super) fn wait_for_close(&mut self) {
        self.rig.until(|seen| !seen.closed.is_empty());
    }

    fn judge(mut self, (reasons, peer): Outcome) {
        if reasons != "none" {
            self.wait_for_close();
        }
        if self.peer.is_some() && self.end.is_none() {
            self.read_to_end();
        }
        self.rig.step();
        let Cell { rig: Rig { seen, el, .. }, kind, state, heard, end, written, due, .. } = self;
        let reason = seen.closed.first().map_or("none".into(), |reason| format!("{reason:?}"));
        let found = format!(
            "{reason}, {:?} unsent; the peer read {} of {written}, then {end:?}",
            seen.unsent,
            heard.len()
        );
        assert!(reasons.split('|').any(|name| reason.starts_with(name)), "not {reasons}: {found}");
        assert_eq!(String::from_utf8_lossy(&seen.input), String::from_utf8_lossy(&due), "{found}");
        assert!(pattern(written).starts_with(&heard), "garbled: {found}");
        assert_eq!((el.connection_count(), el.io_count()), (0, 0));

        let whole = heard.len() == written;
        // The kernel itself tells a Unix peer of input that was never read.
        let unix_end = end == Some(End::Normal) || state == State::Paused;
        let right = match (peer, kind) {
            (Peer::Whole, _) => whole && end == Some(End::Normal),
            (Peer::Cut, _) => !whole && end == Some(kind.cut()),
            (Peer::Reset, Kind::Tcp) => end == Some(End::Reset),
            (Peer::Reset, Kind::Unix) => whole && unix_end,
            (Peer::WholeOrReset, _) => whole || (kind, end) == (Kind::Tcp, Some(End::Reset)),
            (Peer::Gone, _) => end.is_none(),
        };
        assert!(right, "not {peer:?}: {found}");

        let Some(reason) = seen.closed.first() else { return };
        assert_eq!((seen.count("close"), seen.log.last()), (1, Some(&"close")));
        let unsent = seen.unsent[0] as usize;
        assert!(unsent <= written, "more is unsent than was written: {found}");
        assert!(unsent == 0 || !reason.is_clean(), "unsent, yet clean: {found}");
        assert!(end.is_none() || heard.len() >= written - unsent, "too little is unsent: {found}");
        if matches!(state, State::Queued | State::Full) && !reason.is_clean() {
            assert!(unsent > 0, "output was dropped: {found}");
        }
    }
}

fn run_cell(rig: &mut Rig, row: &Row, kind: Kind, state: State) {
    let outcome = match state {
        State::Quiet | State::Kept | State::Paused => row.no_output,
        State::Queued | State::Full => row.queued,
        State::InKernel => row.in_kernel[usize::from(kind == Kind::Unix)],
    };
    let is_waiting = matches!(state, State::Queued | State::Full);
    let lacks = match kind {
        Kind::Tcp => (is_waiting || state == State::InKernel) && rig.lacks(Need::SendQueue, kind),
        // Output that is still queued meets an error on every system.
        Kind::Unix => {
            !is_waiting && outcome.0 == "Error" && rig.lacks(Need::ErrorForUnreadOutput, kind)
        }
    };
    if lacks {
        return;
    }
    in_time(rig, |rig, timeout| {
        let keeper = tally().close_timeout(HOUR).linger(HOUR).on_data(|_, seen, _, data| {
            seen.log.push("data");
            seen.input = data.to_vec();
            0
        });
        let mut rig = rig.fresh();
        // This names the cell, which the deadline of the process would not.
        rig.el.call_after(scaled(ms(20_000)) + timeout, |_, seen| {
            panic!("stuck after {:?}", seen.log)
        });
        let service = (row.ending.limits)(keeper, timeout / 4);
        let Some(mut cell) = Cell::enter(rig, kind, state, service) else { return false };
        (row.ending.act)(&mut cell);
        cell.judge(outcome);
        true
    });
}

/// Runs every cell, also after one has failed.
pub(super) fn run_row(rig: &Rig, row: &Row) {
    use State::*;
    let mut failed = Vec::new();
    for kind in KINDS {
        for state in [Quiet, Kept, Paused, Queued, Full, InKernel] {
            let cell = AssertUnwindSafe(|| run_cell(&mut rig.fresh(), row, kind, state));
            if catch_unwind(cell).is_err() {
                eprintln!("that was {kind:?}, {state:?}");
                failed.push((kind, state));
            }
        }
    }
    assert!(failed.is_empty(), "these cells failed: {failed:?}");
}
