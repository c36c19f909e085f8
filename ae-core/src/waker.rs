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

/// How many closures one waker may call in a turn, so that a fast producer starves nothing.
pub(crate) const BATCH: usize = 256;

/// Whoever can write also keeps the reading end open, so a write never raises `SIGPIPE` and never
/// reaches a number that was used again.
pub(crate) struct Waker {
    /// An eventfd, or the reading and the writing end of a pipe.
    ends: [File; ENDS],
    notified: AtomicBool,
    /// The process that the ends belong to.
    generation: AtomicUsize,
}

const ENDS: usize = if cfg!(target_os = "linux") { 1 } else { 2 };

#[cfg(target_os = "linux")]
fn open() -> io::Result<[OwnedFd; ENDS]> {
    use nix::sys::eventfd::{EfdFlags, EventFd};

    let fd = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
    Ok([above_stdio(fd.into())?])
}

#[cfg(not(target_os = "linux"))]
fn open() -> io::Result<[OwnedFd; ENDS]> {
    let (reader, writer) = io::pipe()?;
    let ends = [above_stdio(reader.into())?, above_stdio(writer.into())?];
    for end in &ends {
        crate::set_nonblocking(end, true)?;
    }
    Ok(ends)
}

impl Waker {
    pub(crate) fn new() -> Result<Arc<Waker>> {
        let ends = fork::count_forks().and_then(|()| open());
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

    /// Makes it readable until [`clear`](Self::clear). This is safe in a signal handler.
    pub(crate) fn wake(&self) {
        if !self.is_inherited() && !self.notified.swap(true, Ordering::AcqRel) {
            // This can only fail when it is full, and then it is readable.
            let _ = (&self.ends[ENDS - 1]).write(&1u64.to_ne_bytes());
        }
    }

    /// Look for work after this, because a wake that comes during it may leave no trace.
    pub(crate) fn clear(&self) {
        // The read comes first. Otherwise it could swallow the write of a wake that has set the
        // flag anew, and the flag would then silence every later one.
        let _ = (&self.ends[0]).read(&mut [0; 64]);
        // A swap, so that what the silenced wakers did is visible from here on.
        self.notified.swap(false, Ordering::AcqRel);
    }

    /// Puts new ends under the old numbers, so that keys and senders stay good.
    fn renew(&self) -> io::Result<()> {
        for (new, old) in open()?.iter().zip(&self.ends) {
            // The `dup2` of nix needs sole ownership of its target, and other threads share this one.
            // SAFETY: both descriptors are this waker's.
            Errno::result(unsafe { libc::dup2(new.as_raw_fd(), old.as_raw_fd()) })?;
            fcntl(old, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        }
        self.notified.store(false, Ordering::Relaxed);
        self.generation.store(fork::generation(), Ordering::Release);
        // Wakes since the fork were not written.
        self.wake();
        Ok(())
    }
}

/// A waker as the loop owns it.
pub(crate) struct Watched(Arc<Waker>);

impl AsFd for Watched {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.ends[0].as_fd()
    }
}

impl<S, B: ApiState> EventLoop<S, B> {
    /// Calls `handler` in every turn in which `waker` is readable.
    pub(crate) fn watch_waker(
        &mut self,
        waker: &Arc<Waker>,
        mut handler: impl FnMut(&mut Self, &mut S, Io<Watched>) + 'static,
    ) -> Result<Io<Watched>> {
        let io = self.add(Watched(Arc::clone(waker)))?;
        let watched = self.on_readable(io, move |el, state, _| handler(el, state, io));
        if watched.is_err() {
            self.remove(io)?;
        }
        watched.map(|()| io)
    }

    pub(crate) fn renew_wakers(&self) -> io::Result<()> {
        let wakers = self.files.objects::<Watched>().map(|watched| &watched.0);
        wakers.filter(|waker| waker.is_inherited()).try_for_each(|waker| waker.renew())
    }
}
