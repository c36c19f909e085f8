//! An event as the kernel writes it, and directions as the flags of `poll(2)`.

use ae_core::Mask;
use nix::poll::PollFlags;

pub(crate) const PORT_SOURCE_FD: u16 = 4;

/// A `port_event_t`. libc's version holds a pointer, which would keep the backend from being
/// `Send`.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub(crate) struct Event {
    pub(crate) events: i32,
    /// No event source has the number zero, so zero marks an entry that the kernel has not written.
    pub(crate) source: u16,
    pub(crate) pad: u16,
    pub(crate) object: usize,
    pub(crate) user: usize,
}

#[inline]
pub(super) fn flags(mask: Mask) -> PollFlags {
    let mut flags = PollFlags::empty();
    flags.set(PollFlags::POLLIN, mask.is_readable());
    flags.set(PollFlags::POLLOUT, mask.is_writable());
    flags
}

#[inline]
pub(super) fn directions(flags: PollFlags) -> Mask {
    // The kernel reports these flags without being asked, and often without `POLLIN` or `POLLOUT`,
    // as on a pipe whose other end is closed.
    let failed = PollFlags::POLLERR | PollFlags::POLLHUP | PollFlags::POLLNVAL;
    let mut ready = Mask::NONE;
    ready.set(Mask::READABLE, flags.intersects(PollFlags::POLLIN | failed));
    ready.set(Mask::WRITABLE, flags.intersects(PollFlags::POLLOUT | failed));
    ready
}

impl Event {
    /// The directions that were ready when the kernel queued the event.
    pub(super) fn directions(&self) -> Mask {
        let ready = directions(PollFlags::from_bits_truncate(self.events as i16));
        // An event without flags means `POLLNVAL`: the kernel queues the event but strips that
        // flag.
        if ready.is_empty() { Mask::BOTH } else { ready }
    }
}
