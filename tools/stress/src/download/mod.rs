//! Long replies from `ae-net` to clients that read slowly, talk meanwhile, half-close or stall.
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

/// This is much shorter than a reader needs to empty the kernel's send queue.
const LINGER: Duration = Duration::from_millis(20);
/// This is shorter than the slowest downloads, but long enough for TCP to retransmit once.
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
const SEND_BUFFER: usize = 128 << 10;
/// A reply of such a length fits into the kernel's send queue, so `ae-net` holds none of it.
const SHORT: Range<usize> = SEND_BUFFER / 2..SEND_BUFFER;
/// A reply of such a length does not fit, even though Linux doubles the size of the buffer.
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
    /// The client reads nothing until the server has given up on it.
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
    /// The request is this one byte.
    id: u8,
    kind: Kind,
    reply: Vec<u8>,
    /// A slow reader sleeps this long before each read.
    pause: Duration,
    /// The server's `on_close` sets this.
    reason: OnceLock<Reason>,
}

/// The downloads of one episode.
pub(crate) struct Plan {
    /// Each of these runs on a thread of its own, among the episode's other faults.
    pub(crate) concurrent: Vec<Arc<Download>>,
    /// This one is under way when the loop is dropped.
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
                // A reply that is still being fed is not closing, so no stall would time out.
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
