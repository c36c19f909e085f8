//! The server under test. It echoes, and after the client's end sends a checksum of what it read.

use std::collections::HashMap;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::{io, panic};

use ae_core::{ApiState, EventLoop, Io, Turn};
use ae_net::{Conn, Listener, Net};

use crate::download::server::Transfer;
use crate::random::Random;
use crate::{bare, counts, famine, net};

pub(crate) type Loop<B> = EventLoop<State, B>;

/// Small, so that a stalled reader soon holds the server back.
pub(crate) const SEND_BUFFER: usize = 48 << 10;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(crate) enum Layer {
    Bare,
    Net,
}

impl Layer {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Layer::Bare => "bare",
            Layer::Net => "net",
        }
    }
}

/// FNV-1a, which does not depend on how the input is split.
#[derive(Clone, Copy)]
pub(crate) struct Checksum(u64);

impl Checksum {
    pub(crate) const EMPTY: Checksum = Checksum(0xcbf2_9ce4_8422_2325);

    pub(crate) fn add(&mut self, data: &[u8]) {
        for &byte in data {
            self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }

    pub(crate) fn bytes(self) -> [u8; 8] {
        self.0.to_le_bytes()
    }
}

pub(crate) struct State {
    pub(crate) random: Random,
    pub(crate) panicking: bool,
    pub(crate) bare: HashMap<Io<TcpStream>, bare::Peer>,
    pub(crate) net: HashMap<Conn, Checksum>,
    /// The connections of the download server, each with its reply once that has been requested.
    pub(crate) downloads: HashMap<Conn, Option<Transfer>>,
    /// How many things the episode still waits for: threads, timers, messages and the last signal.
    pub(crate) awaited: usize,
    /// The number of the next post, and of the next message, from each racing thread.
    pub(crate) sequence: HashMap<(usize, bool), usize>,
    /// Faults that timers have asked for, and that have not happened yet.
    pub(crate) due: Vec<crate::episode::Fault>,
    pub(crate) failed_accepts: usize,
    pub(crate) tasks: crate::tasks::Ledger,
}

struct PlannedPanic;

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

/// One turn, which may end in a planned panic.
pub(crate) fn turn<B: ApiState>(el: &mut Loop<B>, state: &mut State) {
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| el.turn(state, Turn::FULL)));
    famine::end_turn();
    match outcome {
        Ok(result) => _ = result.expect("the turn failed"),
        Err(payload) => assert!(payload.is::<PlannedPanic>(), "the panic's payload was changed"),
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Server {
    Bare(Io<TcpListener>),
    Net(Listener),
}

impl Server {
    /// Listens on a free port of the loopback interface.
    pub(crate) fn start<B: ApiState>(
        el: &mut Loop<B>,
        layer: Layer,
    ) -> io::Result<(Server, SocketAddr)> {
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        Ok(match layer {
            Layer::Bare => {
                let listener = bare::listen(el, any_port)?;
                (Server::Bare(listener), el[listener].local_addr()?)
            }
            Layer::Net => {
                let listener = el.listen(any_port, net::service())?;
                (Server::Net(listener), el.listener_address(listener)?.tcp().expect("it is TCP"))
            }
        })
    }

    pub(crate) fn stop_listening<B: ApiState>(self, el: &mut Loop<B>) -> io::Result<()> {
        match self {
            Server::Bare(listener) => Ok(el.remove(listener).map(drop)?),
            Server::Net(listener) => el.close_listener(listener),
        }
    }
}
