//! The system calls for children that the standard library lacks.

use std::os::fd::OwnedFd;
use std::{mem, ptr};

/// A descriptor that becomes readable when the process exits. `None` before Linux 5.3, on other
/// systems, where a filter refuses the call, and when descriptors have run out.
#[cfg(target_os = "linux")]
pub(super) fn open_pidfd(pid: u32) -> Option<OwnedFd> {
    use std::os::fd::FromRawFd;

    // There is no `pidfd_open` in nix. The descriptor is always close-on-exec.
    // SAFETY: the call takes two integers.
    let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, pid as libc::c_long, 0 as libc::c_long) };
    // SAFETY: nothing else owns the new descriptor.
    let fd = (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd as _) })?;
    crate::backend::above_stdio(fd).ok()
}

#[cfg(not(target_os = "linux"))]
pub(super) fn open_pidfd(_pid: u32) -> Option<OwnedFd> {
    None
}

/// Undoes the two settings of `SIGCHLD` under which the kernel discards the status of a child. A
/// program can inherit the first, an ignored signal, from whatever started it.
pub(super) fn keep_exit_statuses() {
    // The `sigaction` of nix cannot read the action without replacing it.
    // SAFETY: zeroes are a valid `sigaction`, and the only handler set is the one that was there.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(libc::SIGCHLD, ptr::null(), &mut action);
        let is_ignored = action.sa_sigaction == libc::SIG_IGN;
        if is_ignored || action.sa_flags & libc::SA_NOCLDWAIT != 0 {
            action.sa_flags &= !libc::SA_NOCLDWAIT;
            if is_ignored {
                action.sa_sigaction = libc::SIG_DFL;
            }
            libc::sigaction(libc::SIGCHLD, &action, ptr::null_mut());
        }
    }
}
