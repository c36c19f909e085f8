//! Long replies from `ae-net` to clients that read slowly, send heartbeats, half-close or stall.
//!
//! This file chooses the downloads of an episode. [`server`] sends them, [`client`] reads them, and
//! [`check`] compares what the two saw.

mod check;
pub(crate) mod client;
pub(crate) mod server;

use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use ae_net::Reason;

use crate::random::Random;

/// The service's linger time. It is much shorter than a reader needs to empty the kernel's send
/// queue.
const LINGER: Duration = Duration::from_millis(20);
/// The service's close timeout. It is shorter than the slowest downloads, but long enough for TCP
/// to retransmit once.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
const SEND_BUFFER: usize = 128 << 10;
/// Lengths of replies that fit into the kernel's send queue, so that `ae-net` buffers nothing.
const SHORT: Range<usize> = SEND_BUFFER / 2..SEND_BUFFER;
/// Lengths of replies that overflow the kernel's send queue, even though Linux doubles its size.
const LONG: Range<usize> = 3 * SEND_BUFFER..4 * SEND_BUFFER;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Transport {
    Tcp,
    Unix,
}

/// How the server writes the reply. It calls `close` after the last byte.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Writing {
    AtOnce,
    OnDrained,
}

/// What the client sends after its request.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sending {
    Nothing,
    Heartbeats,
    HalfClose,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Reading {
    Slowly,
    /// The client reads nothing until the server has closed the connection.
    AfterStall,
}

#[derive(Clone, Copy, Debug)]
struct Kind {
    transport: Transport,
    writing: Writing,
    sending: Sending,
    reading: Reading,
}

/// One reply, which its client and the server both know.
pub(crate) struct Download {
    /// The single byte that the client sends to request this download.
    id: u8,
    kind: Kind,
    reply: Vec<u8>,
    /// A slow reader sleeps this long before each read.
    pause: Duration,
    /// Why the connection closed, as recorded by the server's `on_close`.
    reason: OnceLock<Reason>,
}

/// The downloads of one episode.
pub(crate) struct Plan {
    /// Downloads that each run on their own thread, alongside the episode's other faults.
    pub(crate) concurrent: Vec<Arc<Download>>,
    /// The download that is in progress when the loop is dropped.
    pub(crate) last: Arc<Download>,
}

impl Plan {
    /// The seed chooses among the kinds of download, unless `every_kind` is set.
    pub(crate) fn new(mut random: Random, every_kind: bool) -> Plan {
        let mut kinds = Kind::all();
        kinds.retain(|_| random.one_in(3) || every_kind);
        let last = Kind {
            transport: Transport::Tcp,
            writing: Writing::AtOnce,
            sending: Sending::Nothing,
            reading: Reading::AfterStall,
        };
        let last = Download::new(0, last, LONG, &mut random);
        let concurrent = (1..).zip(kinds).map(|(id, kind)| {
            let lengths = if random.one_in(2) { SHORT } else { LONG };
            Download::new(id, kind, lengths, &mut random)
        });
        Plan { concurrent: concurrent.collect(), last }
    }
}

impl Kind {
    fn all() -> Vec<Kind> {
        let mut all = Vec::new();
        for transport in [Transport::Tcp, Transport::Unix] {
            for sending in [Sending::Nothing, Sending::Heartbeats, Sending::HalfClose] {
                // `OnDrained` is not paired with `AfterStall`: the server would never reach its
                // `close`, so the close timeout would never end the stall.
                for (writing, reading) in [
                    (Writing::AtOnce, Reading::Slowly),
                    (Writing::OnDrained, Reading::Slowly),
                    (Writing::AtOnce, Reading::AfterStall),
                ] {
                    all.push(Kind { transport, writing, sending, reading });
                }
            }
        }
        all
    }
}

impl Download {
    fn new(id: u8, kind: Kind, lengths: Range<usize>, random: &mut Random) -> Arc<Download> {
        let len = random.within(lengths);
        let (reply, pause) = (random.bytes(len), Duration::from_millis(5) + random.millis(15));
        Arc::new(Download { id, kind, reply, pause, reason: OnceLock::new() })
    }
}
