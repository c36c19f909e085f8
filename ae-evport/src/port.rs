//! Owning a port, which a forked child inherits and must leave alone.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use ae_core::backend::Process;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use super::sys::{self, PortFd};

/// An event port. A forked child may close the port, because a close removes only the associations
/// that the closing process made. Any other call in the child would take or change the parent's
/// events.
#[derive(Debug)]
pub(super) struct Port {
    fd: PortFd,
    maker: Process,
}

impl Port {
    pub(super) fn new() -> io::Result<Port> {
        let maker = Process::current()?;
        // The port must have a number above 2, but `above_stdio` cannot move it: the first
        // association looks the port up by its original number. So spare ports fill the low numbers
        // for a moment.
        let mut spares = Vec::new();
        loop {
            let fd = sys::port_create().map_err(|errno| match errno {
                Errno::EAGAIN => over_limit("project.max-port-ids"),
                errno => errno.into(),
            })?;
            if fd.as_fd().as_raw_fd() > 2 {
                fcntl(&fd, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
                return Ok(Port { fd, maker });
            }
            spares.push(fd);
        }
    }

    #[inline]
    pub(super) fn is_inherited(&self) -> bool {
        !self.maker.is_current()
    }

    #[inline]
    pub(super) fn fd(&self) -> io::Result<BorrowedFd<'_>> {
        if self.is_inherited() {
            let advice = "the event port belongs to the parent: call after_fork in the child";
            return Err(io::Error::other(advice));
        }
        Ok(self.fd.as_fd())
    }
}

/// Explains the `EAGAIN` of an exhausted resource control, which would otherwise read as "would
/// block" and invite a retry.
#[cold]
pub(super) fn over_limit(control: &str) -> io::Error {
    let advice = format!("the resource control {control} is used up: raise it with prctl");
    io::Error::new(io::ErrorKind::QuotaExceeded, advice)
}
