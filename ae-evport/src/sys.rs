//! The raw system calls. They go through libc, because nix has no event ports.

use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::ptr;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::PollFlags;
pub(crate) use nix::poll::poll;
use nix::sys::time::TimeSpec;

use super::event::{Event, PORT_SOURCE_FD};

const SOURCE: i32 = PORT_SOURCE_FD as i32;

// These checks are left out of doc builds, because the API listing is made on Linux, whose libc
// lacks these names.
#[cfg(not(doc))]
const _: () = {
    use std::mem::offset_of;

    use libc::port_event;

    assert!(SOURCE == libc::PORT_SOURCE_FD);
    assert!(size_of::<Event>() == size_of::<port_event>());
    assert!(align_of::<Event>() == align_of::<port_event>());
    assert!(offset_of!(Event, events) == offset_of!(port_event, portev_events));
    assert!(offset_of!(Event, source) == offset_of!(port_event, portev_source));
    assert!(offset_of!(Event, object) == offset_of!(port_event, portev_object));
};

/// A port's descriptor, which is closed on drop.
pub(crate) type PortFd = OwnedFd;

pub(crate) fn port_create() -> nix::Result<PortFd> {
    // SAFETY: the call takes no argument, and nothing else owns the descriptor that it opens.
    unsafe { Errno::result(libc::port_create()).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

#[inline]
pub(crate) fn port_associate(port: BorrowedFd<'_>, fd: RawFd, flags: PollFlags) -> nix::Result<()> {
    let (port, flags) = (port.as_raw_fd(), flags.bits().into());
    // SAFETY: the only pointer is the user cookie, which the kernel returns but never follows.
    let result = unsafe { libc::port_associate(port, SOURCE, fd as usize, flags, ptr::null_mut()) };
    Errno::result(result).map(drop)
}

pub(crate) fn port_dissociate(port: BorrowedFd<'_>, fd: RawFd) -> nix::Result<()> {
    // SAFETY: the call takes no pointer.
    Errno::result(unsafe { libc::port_dissociate(port.as_raw_fd(), SOURCE, fd as usize) }).map(drop)
}

/// Waits for `nget` events, and retrieves as many as `events` has room for.
#[inline]
pub(crate) fn port_getn(
    port: BorrowedFd<'_>,
    events: &mut [Event],
    nget: &mut u32,
    timeout: Option<Duration>,
) -> nix::Result<()> {
    let mut spec = timeout.map(|timeout| *TimeSpec::from_duration(timeout).as_ref());
    let spec = spec.as_mut().map_or(ptr::null_mut(), ptr::from_mut);
    let (list, room) = (events.as_mut_ptr().cast(), events.len().try_into().unwrap_or(u32::MAX));
    // SAFETY: an `Event` is laid out as a `port_event_t`, `room` is at most the slice's length, and
    // the timeout is null or outlives the call.
    Errno::result(unsafe { libc::port_getn(port.as_raw_fd(), list, room, nget, spec) }).map(drop)
}
