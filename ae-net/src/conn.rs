//! What users hold of a connection, and what a write tells them.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

/// The key of a connection. Once that has closed the key is stale, and never reaches another one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Conn {
    /// Unique in the process, so that a key reaches nothing in another loop either. As bytes it needs
    /// no padding, so the key fits beside the flags of the connection that holds it.
    serial: [u8; 8],
    slot: u32,
}

impl Conn {
    pub(crate) fn new(slot: u32) -> Conn {
        static SERIAL: AtomicU64 = AtomicU64::new(1);
        Conn { serial: SERIAL.fetch_add(1, Ordering::Relaxed).to_be_bytes(), slot }
    }

    /// Its place in the loop's table of connections.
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

/// Whether a connection should be given more output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Flow {
    /// Yes.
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
