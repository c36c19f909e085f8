//! The keys of connections and listeners, and the result of a write.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

/// The key of a connection. Once the connection has closed the key is stale, and never refers to
/// another connection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Conn {
    /// The serial is unique in the process, so that a key finds nothing in another loop either. It
    /// is stored as bytes to need no padding, so the key fits beside its connection's flags.
    serial: [u8; 8],
    slot: u32,
}

impl Conn {
    /// A key that no connection has.
    pub(crate) const NONE: Conn = Conn { serial: [0; 8], slot: 0 };

    pub(crate) fn new(slot: u32) -> Conn {
        Conn { serial: next_serial().to_be_bytes(), slot }
    }

    /// The connection's index in the loop's table of connections.
    #[inline]
    pub(crate) fn slot(self) -> usize {
        self.slot as usize
    }
}

impl fmt::Debug for Conn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Conn(#{})", u64::from_be_bytes(self.serial))
    }
}

/// The key of a listening socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Listener(u64);

impl Listener {
    pub(crate) fn new() -> Listener {
        Listener(next_serial())
    }
}

fn next_serial() -> u64 {
    static SERIAL: AtomicU64 = AtomicU64::new(1);
    SERIAL.fetch_add(1, Ordering::Relaxed)
}

/// Whether a connection should be given more output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Flow {
    /// The output is below the high mark, so more may be written.
    Open,
    /// The write was queued, but the output has reached the high mark. Hold back its source until
    /// [`on_drained`](crate::Service::on_drained).
    Full,
}

impl Flow {
    /// Whether this is [`Full`](Self::Full).
    pub fn is_full(self) -> bool {
        self == Flow::Full
    }
}
