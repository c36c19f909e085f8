//! The state that the handlers of an episode share.

use std::collections::{BTreeMap, HashMap};
use std::net::TcpStream;
use std::panic;
use std::sync::Arc;

use ae_core::{EventLoop, Io, Mask};
use ae_net::Conn;
use ae_task::TaskId;

use crate::checksum::Checksum;
use crate::counts;
use crate::download::Download;
use crate::random::Random;

pub(crate) type Loop<B> = EventLoop<State, B>;

/// Small, so that a stalled reader soon holds the server back.
pub(crate) const SEND_BUFFER: usize = 48 << 10;

pub(crate) struct State {
    pub(crate) random: Random,
    pub(crate) panicking: bool,
    pub(crate) bare: HashMap<Io<TcpStream>, Peer>,
    pub(crate) net: HashMap<Conn, Checksum>,
    /// The connections of the download server, each with its reply once that has been requested.
    pub(crate) downloads: HashMap<Conn, Option<Transfer>>,
    /// How many things the episode still waits for: threads, timers, messages and the last signal.
    pub(crate) awaited: usize,
    /// The number of the next post, and of the next message, from each racing thread.
    pub(crate) sequence: HashMap<(usize, bool), usize>,
    /// Faults that timers have asked for, and that have not happened yet.
    pub(crate) due: Vec<Fault>,
    pub(crate) failed_accepts: usize,
    pub(crate) tasks: Ledger,
}

pub(crate) struct PlannedPanic;

impl State {
    pub(crate) fn new(random: Random, panicking: bool) -> State {
        let (bare, net, downloads, sequence, due, tasks) = Default::default();
        State {
            random,
            panicking,
            bare,
            net,
            downloads,
            awaited: 0,
            sequence,
            due,
            failed_accepts: 0,
            tasks,
        }
    }

    pub(crate) fn connections(&self) -> usize {
        self.bare.len() + self.net.len() + self.downloads.len()
    }

    /// Handlers call this where their own state is whole, so any damage is the loop's.
    pub(crate) fn maybe_panic(&mut self) {
        if self.panicking && self.random.one_in(12) {
            counts::PANICS.add(1);
            panic::resume_unwind(Box::new(PlannedPanic));
        }
    }
}

/// A connection of the server on the bare loop.
pub(crate) struct Peer {
    pub(crate) output: Vec<u8>,
    pub(crate) checksum: Checksum,
    pub(crate) ended: bool,
    pub(crate) barrier: Mask,
}

/// A reply that has been requested.
pub(crate) struct Transfer {
    pub(crate) download: Arc<Download>,
    pub(crate) written: usize,
}

/// The blocking work and the futures of an episode.
#[derive(Default)]
pub(crate) struct Ledger {
    /// The tasks whose callback must still be called, by the number that each returns.
    pub(crate) pending: BTreeMap<usize, TaskId>,
    pub(crate) spawned: usize,
    pub(crate) budget: usize,
    /// In a forked child, the tasks below this number are the parent's.
    pub(crate) inherited: usize,
}

/// A fault that a timer asks for, and that happens between two turns.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fault {
    ForkAndDrop,
    ForkAndGoOn,
    Famine,
    Plenty,
}
