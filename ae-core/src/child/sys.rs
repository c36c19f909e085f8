//! The system calls for children that the standard library lacks.

use std::os::fd::OwnedFd;
use std::{mem, ptr};

/// Opens a pidfd, which becomes readable when the process exits. Returns `None` before Linux 5.3,
/// on other systems, if a seccomp filter refuses the call, or if descriptors have run out.
#[cfg(target_os = "linux")]
pub(super) fn open_pidfd(pid: u32) -> Option<OwnedFd> {
    use std::os::fd::FromRawFd;

    // There is no `pidfd_open` in nix. The descriptor is always close-on-exec.
    // SAFETY: `pidfd_open` takes two integers and touches no memory.
    let fd = unsafe { libc::syscall(libc::SYS_pidfd_open, pid as libc::c_long, 0 as libc::c_long) };
    // SAFETY: nothing else owns the new descriptor.
    let fd = (fd >= 0).then(|| unsafe { OwnedFd::from_raw_fd(fd as _) })?;
    crate::backend::above_stdio(fd).ok()
}

#[cfg(not(target_os = "linux"))]
pub(super) fn open_pidfd(_pid: u32) -> Option<OwnedFd> {
    None
}

/// Undoes the two settings of `SIGCHLD` under which the kernel discards a child's exit status:
/// `SIG_IGN` and `SA_NOCLDWAIT`. A program can inherit `SIG_IGN` from the process that started it.
pub(super) fn keep_exit_statuses() {
    // The `sigaction` of nix cannot read the action without replacing it.
    // SAFETY: zeroes are a valid `sigaction`, and the handler that is installed is either the
    // existing one or `SIG_DFL`.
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
