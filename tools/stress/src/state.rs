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

/// The size of a socket's send buffer. It is small, so that a stalled reader soon causes
/// backpressure in the server.
pub(crate) const SEND_BUFFER: usize = 48 << 10;

pub(crate) struct State {
    pub(crate) random: Random,
    pub(crate) injects_panics: bool,
    pub(crate) bare: HashMap<Io<TcpStream>, Peer>,
    pub(crate) net: HashMap<Conn, Checksum>,
    /// The connections of the download server, each with its reply once that has been requested.
    pub(crate) downloads: HashMap<Conn, Option<Transfer>>,
    /// How many things the episode still waits for: threads, timers, messages and the last signal.
    pub(crate) outstanding: usize,
    /// The next expected sequence number, by sending thread and by whether the message is a post.
    pub(crate) sequence: HashMap<(usize, bool), usize>,
    /// Faults that timers have asked for, and that have not happened yet.
    pub(crate) due_faults: Vec<Fault>,
    pub(crate) failed_accepts: usize,
    pub(crate) tasks: TaskTracker,
}

/// The payload of an injected panic, which tells it from a real failure.
pub(crate) struct PlannedPanic;

impl State {
    pub(crate) fn new(random: Random, injects_panics: bool) -> State {
        let (bare, net, downloads, sequence, due_faults, tasks) = Default::default();
        State {
            random,
            injects_panics,
            bare,
            net,
            downloads,
            outstanding: 0,
            sequence,
            due_faults,
            failed_accepts: 0,
            tasks,
        }
    }

    pub(crate) fn connections(&self) -> usize {
        self.bare.len() + self.net.len() + self.downloads.len()
    }

    /// Panics at random, if the episode injects panics. Handlers call this only where their own
    /// state is consistent, so any damage is the loop's fault.
    pub(crate) fn maybe_panic(&mut self) {
        if self.injects_panics && self.random.one_in(12) {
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
pub(crate) struct TaskTracker {
    /// The tasks whose callback must still be called, keyed by the number that each task returns.
    pub(crate) pending: BTreeMap<usize, TaskId>,
    pub(crate) spawned: usize,
    /// How many more tasks may be spawned.
    pub(crate) budget: usize,
    /// In a forked child, the tasks with a number below this were spawned by the parent.
    pub(crate) inherited: usize,
}

/// A fault that a timer asks for, and that happens between two turns.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fault {
    ForkAndDrop,
    ForkAndContinue,
    ExhaustDescriptors,
    RestoreDescriptors,
}
