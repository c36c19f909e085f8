//! Waiting for a single descriptor, without a loop.

use std::ffi::{c_int, c_longlong};

use ae_core::Mask;

use crate::AE_ERR;
use crate::cancel::cancellable;
use crate::files::to_mask;

/// Waits for one descriptor, without a loop.
///
/// This function does not use `ae_core::wait`, because `aeWait` behaves differently: a signal is an
/// error, a hang-up counts as writable only, and the descriptor need not be open.
#[unsafe(no_mangle)]
pub extern "C" fn libae_wait(fd: c_int, mask: c_int, milliseconds: c_longlong) -> c_int {
    let mask = to_mask(mask);
    let events = if mask.is_readable() { libc::POLLIN } else { 0 }
        | if mask.is_writable() { libc::POLLOUT } else { 0 };
    // Call libc directly, because nix's `PollFd` cannot hold a negative or closed descriptor.
    let mut entry = libc::pollfd { fd, events, revents: 0 };
    let timeout = milliseconds.clamp(-1, c_int::MAX.into()) as c_int;
    // SAFETY: `entry` is one valid pollfd.
    let poll = || nix::errno::Errno::result(unsafe { libc::poll(&mut entry, 1, timeout) });
    if let Err(errno) = cancellable(None, poll) {
        errno.set();
        return AE_ERR;
    }
    let mut ready = Mask::NONE;
    ready.set(Mask::READABLE, entry.revents & libc::POLLIN != 0);
    ready.set(Mask::WRITABLE, entry.revents & (libc::POLLOUT | libc::POLLERR | libc::POLLHUP) != 0);
    ready.bits().into()
}
