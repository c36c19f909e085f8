//! `sendfile` and `splice`, which move bytes without copying them through this process.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::LazyLock;
use std::{io, ptr};

use ae_core::backend::above_stdio;
use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl};
use nix::sys::resource::{Resource, getrlimit};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use socket2::Socket;

use crate::memory::{Pipe, PipePermit};

/// The most that one splice moves, and the largest pipe that Linux allows by default.
const PIPE_SIZE: usize = 1 << 20;
/// Tells TCP that more follows at once, so that a header and a file share a packet.
pub(super) const MORE: i32 = libc::MSG_MORE;

/// Keeps `sendfile` and `splice` from raising `SIGPIPE`, since they take no `MSG_NOSIGNAL`. The
/// signal is blocked from the first such call until the guard is dropped, and a signal that the
/// calls raised is consumed before it is unblocked.
#[derive(Default)]
pub(crate) struct SigpipeGuard {
    blocked: Option<Blocked>,
    /// Whether a call failed or was short. A short call may have raised the signal too, because one
    /// that sends some bytes and then meets the error still succeeds.
    may_have_raised: bool,
}

struct Blocked {
    /// Whether the guard blocked the signal, and so has to unblock it.
    by_us: bool,
    /// Whether the application already had a `SIGPIPE` pending, which must not be consumed.
    was_pending: bool,
}

impl SigpipeGuard {
    fn run(&mut self, len: usize, call: impl FnOnce() -> nix::Result<usize>) -> io::Result<usize> {
        if self.blocked.is_none() {
            let before = SigSet::from(Signal::SIGPIPE).thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
            let by_us = !before.contains(Signal::SIGPIPE);
            self.blocked = Some(Blocked { by_us, was_pending: !by_us && sigpipe_is_pending() });
        }
        let result = call();
        self.may_have_raised |= result != Ok(len);
        Ok(result?)
    }
}

impl Drop for SigpipeGuard {
    fn drop(&mut self) {
        let Some(Blocked { by_us, was_pending }) = self.blocked else { return };
        let sigpipe = SigSet::from(Signal::SIGPIPE);
        if self.may_have_raised && !was_pending {
            // SAFETY: the signal set and the zero timeout are valid for the call, and the `siginfo`
            // pointer may be null. nix has no `sigtimedwait`.
            unsafe {
                libc::sigtimedwait(sigpipe.as_ref(), ptr::null_mut(), &libc::timespec::default())
            };
        }
        if by_us {
            _ = sigpipe.thread_unblock();
        }
    }
}

fn sigpipe_is_pending() -> bool {
    let mut pending = *SigSet::empty().as_ref();
    // SAFETY: `pending` is an initialised signal set, which both calls only borrow. nix has no
    // `sigpending`.
    unsafe {
        libc::sigpending(&mut pending) == 0 && libc::sigismember(&pending, libc::SIGPIPE) == 1
    }
}

pub(super) fn send_file(
    socket: &Socket,
    file: &File,
    offset: u64,
    len: usize,
    guard: &mut SigpipeGuard,
) -> io::Result<usize> {
    let mut offset = offset.try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
    guard.run(len, || nix::sys::sendfile::sendfile64(socket, file, Some(&mut offset), len))
}

/// Returns how many pipes the process may have. They take at most a sixteenth of its descriptors, and a
/// quarter of the memory beyond which Linux makes all of the user's new pipes tiny (see pipe(7)).
fn max_pipes() -> usize {
    static BY_QUOTA: LazyLock<usize> = LazyLock::new(|| {
        let pages = |name| {
            std::fs::read_to_string(name)
                .ok()?
                .trim()
                .parse::<usize>()
                .ok()
                .filter(|&pages| pages > 0)
        };
        let quotas = ["/proc/sys/fs/pipe-user-pages-soft", "/proc/sys/fs/pipe-user-pages-hard"];
        quotas.into_iter().filter_map(pages).min().unwrap_or(16_384) / (PIPE_SIZE / 4096) / 4
    });
    let descriptors = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
    usize::try_from(descriptors / 32).unwrap_or(usize::MAX).min(*BY_QUOTA)
}

pub(super) fn new_pipe() -> io::Result<Pipe> {
    let permit = PipePermit::take(max_pipes()).ok_or(io::ErrorKind::QuotaExceeded)?;
    let (reader, writer) = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
    let (reader, writer) = (above_stdio(reader)?, above_stdio(writer)?);
    // Fail if not even 64 KiB is allowed: a user who is over the limit on pipe memory gets a pipe
    // so small that copying is faster.
    if fcntl(&writer, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE as i32)).is_err() {
        fcntl(&writer, FcntlArg::F_SETPIPE_SZ(64 << 10))?;
    }
    Ok(Pipe { _permit: permit, reader: reader.into(), writer: writer.into() })
}

fn splice(from: impl AsFd, to: impl AsFd, len: usize) -> nix::Result<usize> {
    let flags = SpliceFFlags::SPLICE_F_MOVE | SpliceFFlags::SPLICE_F_NONBLOCK;
    nix::fcntl::splice(from, None, to, None, len, flags)
}

pub(super) fn splice_in(socket: &Socket, pipe: &Pipe) -> io::Result<usize> {
    Ok(splice(socket, &pipe.writer, PIPE_SIZE)?)
}

pub(super) fn splice_out(
    pipe: &Pipe,
    socket: &Socket,
    len: usize,
    guard: &mut SigpipeGuard,
) -> io::Result<usize> {
    guard.run(len, || splice(&pipe.reader, socket, len))
}
