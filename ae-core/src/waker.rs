//! A descriptor that any thread, or a signal handler, can make readable.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use crate::backend::above_stdio;
use crate::{ApiState, Error, EventLoop, Io, Result, fork};

/// How many closures one waker's handler may call in a turn, so that a fast producer cannot starve
/// other events.
pub(crate) const MAX_CALLS_PER_TURN: usize = 256;

/// An eventfd or a self-pipe that wakes the loop. One shared `Waker` owns both ends, so a writer
/// keeps the reading end open too. A write therefore never raises `SIGPIPE`, and never goes to a
/// descriptor number that was closed and reused.
pub(crate) struct Waker {
    /// An eventfd, or the reading and the writing end of a pipe.
    ends: [File; ENDS],
    /// Whether a wake is pending, in which case further wakes skip the `write`.
    notified: AtomicBool,
    /// The fork generation of the process that opened `ends`.
    generation: AtomicUsize,
}

const ENDS: usize = if cfg!(target_os = "linux") { 1 } else { 2 };

#[cfg(target_os = "linux")]
fn open_ends() -> io::Result<[OwnedFd; ENDS]> {
    use nix::sys::eventfd::{EfdFlags, EventFd};

    let fd = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
    Ok([above_stdio(fd.into())?])
}

#[cfg(not(target_os = "linux"))]
fn open_ends() -> io::Result<[OwnedFd; ENDS]> {
    let (reader, writer) = io::pipe()?;
    let ends = [above_stdio(reader.into())?, above_stdio(writer.into())?];
    for end in &ends {
        crate::set_nonblocking(end, true)?;
    }
    Ok(ends)
}

impl Waker {
    pub(crate) fn new() -> Result<Arc<Waker>> {
        let ends = fork::count_forks().and_then(|()| open_ends());
        Ok(Arc::new(Waker {
            ends: ends.map_err(|e| Error::system("create a waker", None, e))?.map(File::from),
            notified: AtomicBool::new(false),
            generation: AtomicUsize::new(fork::generation()),
        }))
    }

    /// Whether this is a forked child, in which the descriptor is still the parent's.
    pub(crate) fn is_inherited(&self) -> bool {
        self.generation.load(Ordering::Acquire) != fork::generation()
    }

    /// Makes the descriptor readable until [`clear`](Self::clear). This is async-signal-safe.
    pub(crate) fn wake(&self) {
        if !self.is_inherited() && !self.notified.swap(true, Ordering::AcqRel) {
            // The write fails only if the eventfd or pipe is full, and so is readable already.
            let _ = (&self.ends[ENDS - 1]).write(&1u64.to_ne_bytes());
        }
    }

    /// Drains the descriptor. The caller must check for work afterwards, because a wake that races
    /// with this call may not leave the descriptor readable.
    pub(crate) fn clear(&self) {
        // The read comes first. Otherwise it could swallow the write of a wake that has set the
        // flag anew, and the flag would then silence every later one.
        let _ = (&self.ends[0]).read(&mut [0; 64]);
        // Use a swap and not a store, to acquire what was written by threads whose wake found the
        // flag set and skipped the `write`.
        self.notified.swap(false, Ordering::AcqRel);
    }

    /// In a forked child, opens new descriptors under the old numbers, so that keys and senders
    /// stay valid.
    fn renew(&self) -> io::Result<()> {
        for (new, old) in open_ends()?.iter().zip(&self.ends) {
            // The `dup2` of nix needs sole ownership of its target, but other threads share `old`.
            // SAFETY: `new` was just opened and this waker owns `old`, so `dup2` closes no
            // descriptor of anyone else.
            Errno::result(unsafe { libc::dup2(new.as_raw_fd(), old.as_raw_fd()) })?;
            fcntl(old, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        }
        self.notified.store(false, Ordering::Relaxed);
        self.generation.store(fork::generation(), Ordering::Release);
        // `wake` wrote nothing while the descriptor was the parent's, so make up for any lost wake.
        self.wake();
        Ok(())
    }
}

/// A waker as an I/O object in the loop's file table.
pub(crate) struct WatchedWaker(Arc<Waker>);

impl AsFd for WatchedWaker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.ends[0].as_fd()
    }
}

impl<S, B: ApiState> EventLoop<S, B> {
    /// Calls `handler` in every turn in which `waker` is readable.
    pub(crate) fn watch_waker(
        &mut self,
        waker: &Arc<Waker>,
        mut handler: impl FnMut(&mut Self, &mut S, Io<WatchedWaker>) + 'static,
    ) -> Result<Io<WatchedWaker>> {
        let io = self.add(WatchedWaker(Arc::clone(waker)))?;
        let watched = self.on_readable(io, move |el, state, _| handler(el, state, io));
        if watched.is_err() {
            self.remove(io)?;
        }
        watched.map(|()| io)
    }

    pub(crate) fn renew_wakers(&self) -> io::Result<()> {
        let wakers = self.files.objects::<WatchedWaker>().map(|watched| &watched.0);
        wakers.filter(|waker| waker.is_inherited()).try_for_each(|waker| waker.renew())
    }
}
