//! A flag that any thread, or a signal handler, can set to get the loop's attention.
//!
//! The loop looks at its wakers before and after each poll. So a wake needs its descriptor, and a
//! system call, only while the loop sleeps.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::rc::Rc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};

use crate::backend::{Fired, above_stdio};
use crate::hook::Handler;
use crate::{ApiState, Error, EventLoop, Io, Mask, Result, Trigger, Turn, fork};

/// How many closures one waker's handler may call in a turn, so that a fast producer cannot starve
/// other events.
pub(crate) const MAX_CALLS_PER_TURN: usize = 256;

/// What a loop and all of its wakers tell each other. A wake sets `any_woken` and then reads
/// `is_asleep`, and the loop does the opposite, so at least one of them sees the other.
#[derive(Default)]
struct Shared {
    /// False only if no waker is set.
    any_woken: AtomicBool,
    is_asleep: AtomicBool,
    /// Whether an outer loop does the sleeping, at times that this loop does not know.
    is_embedded: AtomicBool,
}

/// A flag, with an eventfd or a self-pipe that ends the loop's sleep. One shared `Waker` owns both
/// ends, so a writer keeps the reading end open too. A write therefore never raises `SIGPIPE`, and
/// never goes to a descriptor number that was closed and reused.
pub(crate) struct Waker {
    /// An eventfd, or the reading and the writing end of a pipe.
    pub(crate) ends: [File; ENDS],
    is_woken: AtomicBool,
    /// How many writes have begun and have not been read. A write can come long after the loop has
    /// seen the flag and cleared it.
    unread: AtomicU64,
    shared: Arc<Shared>,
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
    /// Whether this is a forked child, in which the descriptor is still the parent's.
    pub(crate) fn is_inherited(&self) -> bool {
        self.generation.load(SeqCst) != fork::generation()
    }

    pub(crate) fn is_woken(&self) -> bool {
        self.is_woken.load(SeqCst)
    }

    /// Has the waker's handler called in every turn until [`clear`](Self::clear). This is
    /// async-signal-safe.
    pub(crate) fn wake(&self) {
        if !self.is_woken.swap(true, SeqCst) {
            self.shared.any_woken.store(true, SeqCst);
            if self.shared.is_asleep.load(SeqCst) || self.shared.is_embedded.load(SeqCst) {
                self.write();
            }
        }
    }

    /// The caller must check for work afterwards, because a wake that races with this call is lost.
    pub(crate) fn clear(&self) {
        // The read comes first, or it could swallow the write that an outer loop needs for a new wake.
        self.drain();
        // Use a swap and not a store, to acquire what was written by threads whose wake found the
        // flag set.
        self.is_woken.swap(false, SeqCst);
    }

    fn write(&self) {
        if !self.is_inherited() {
            self.unread.fetch_add(1, SeqCst);
            // The write fails only if the eventfd or pipe is full, and so is readable already.
            if (&self.ends[ENDS - 1]).write(&1u64.to_ne_bytes()).is_err() {
                self.unread.fetch_sub(1, SeqCst);
            }
        }
    }

    /// Empties the descriptor, and leaves the flag alone.
    pub(crate) fn drain(&self) {
        if self.unread.load(SeqCst) > 0 && !self.is_inherited() {
            // An eventfd gives the sum of what was written, and a pipe each number.
            let mut numbers = [0; 64];
            let len = (&self.ends[0]).read(&mut numbers).unwrap_or(0);
            let count = numbers[..len].as_chunks().0.iter().map(|&n| u64::from_ne_bytes(n)).sum();
            self.unread.fetch_sub(count, SeqCst);
        }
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
        self.unread.store(0, SeqCst);
        self.generation.store(fork::generation(), SeqCst);
        // The fork may have left a thread behind in the middle of a wake, so begin that anew.
        self.is_woken.store(false, SeqCst);
        self.wake();
        Ok(())
    }
}

/// The wakers of one loop. An entry counts for as long as its key is in the loop.
pub(crate) struct Wakers<S, B> {
    shared: Arc<Shared>,
    pub(crate) entries: Vec<Entry<S, B>>,
}

pub(crate) struct Entry<S, B> {
    waker: Weak<Waker>,
    pub(crate) io: Io<Trigger>,
    /// The handler of a trigger, which is a time event. Any other waker is a file event.
    pub(crate) time_event: Option<std::rc::Weak<dyn Handler<S, B>>>,
}

impl<S, B> Entry<S, B> {
    pub(crate) fn is_woken(&self) -> bool {
        self.waker.upgrade().is_some_and(|waker| waker.is_woken())
    }
}

impl<S, B> Wakers<S, B> {
    pub(crate) fn new() -> Self {
        Wakers { shared: Arc::default(), entries: Vec::new() }
    }

    /// Makes a waker for [`watch_waker`](EventLoop::watch_waker).
    pub(crate) fn open(&self) -> Result<Arc<Waker>> {
        let ends = fork::count_forks().and_then(|()| open_ends());
        Ok(Arc::new(Waker {
            ends: ends.map_err(|e| Error::system("create a waker", None, e))?.map(File::from),
            is_woken: AtomicBool::new(false),
            unread: AtomicU64::new(0),
            shared: Arc::clone(&self.shared),
            generation: AtomicUsize::new(fork::generation()),
        }))
    }

    #[inline]
    pub(crate) fn any_woken(&self) -> bool {
        self.shared.any_woken.load(SeqCst)
    }

    /// Makes every wake from now on, and those that are pending, use the descriptor.
    pub(crate) fn embed(&self) {
        if !self.shared.is_embedded.swap(true, SeqCst) {
            self.alive().filter(|waker| waker.is_woken()).for_each(|waker| waker.write());
        }
    }

    pub(crate) fn renew(&self) -> io::Result<()> {
        self.alive().filter(|waker| waker.is_inherited()).try_for_each(|waker| waker.renew())
    }

    fn alive(&self) -> impl Iterator<Item = Arc<Waker>> {
        self.entries.iter().filter_map(|entry| entry.waker.upgrade())
    }
}

impl<S, B: ApiState> EventLoop<S, B> {
    /// Calls `handler` as a file event in every turn in which `waker` is woken. With a `time_event`,
    /// that is called in its place, and `handler` only when the descriptor is readable.
    pub(crate) fn watch_waker(
        &mut self,
        waker: &Arc<Waker>,
        time_event: Option<&Rc<dyn Handler<S, B>>>,
        mut handler: impl FnMut(&mut Self, &mut S, Io<Trigger>) + 'static,
    ) -> Result<Io<Trigger>> {
        let io = self.add(Trigger(Arc::clone(waker)))?;
        if let Err(error) = self.on_readable(io, move |el, state, _| handler(el, state, io)) {
            return self.remove(io).and(Err(error));
        }
        let (waker, time_event) = (Arc::downgrade(waker), time_event.map(Rc::downgrade));
        self.wakers.entries.retain(|entry| entry.waker.strong_count() > 0);
        self.wakers.entries.push(Entry { waker, io, time_event });
        Ok(io)
    }

    /// Whether a turn with `flags` has a woken waker to serve.
    pub(crate) fn has_woken(&self, flags: Turn) -> bool {
        let is_served = |entry: &Entry<S, B>| match entry.time_event {
            Some(_) => flags.contains(Turn::TIME_EVENTS) && self.contains(entry.io),
            None => flags.contains(Turn::FILE_EVENTS) && self.is_file_event(entry),
        };
        self.wakers.any_woken()
            && self.wakers.entries.iter().any(|entry| entry.is_woken() && is_served(entry))
    }

    fn is_file_event(&self, entry: &Entry<S, B>) -> bool {
        entry.time_event.is_none()
            && self.files.is_watched(entry.io)
            && !self.backend.is_simulated()
    }

    /// Tells the wakers that the loop is about to sleep, and returns for how long it may.
    #[inline]
    pub(crate) fn begin_sleep(&self, flags: Turn, timeout: Option<Duration>) -> Option<Duration> {
        let Wakers { shared, entries } = &self.wakers;
        if !entries.is_empty() && timeout != Some(Duration::ZERO) && !self.has_woken(flags) {
            shared.is_asleep.store(true, SeqCst);
            if shared.any_woken.swap(false, SeqCst) && entries.iter().any(Entry::is_woken) {
                shared.any_woken.store(true, SeqCst);
            }
        }
        if self.has_woken(flags) { Some(Duration::ZERO) } else { timeout }
    }

    /// Tells the wakers that the poll is over, and adds the file events that it could not see.
    #[inline]
    pub(crate) fn end_sleep(&self, fired: &mut Fired) {
        if self.wakers.shared.is_asleep.load(SeqCst) {
            self.wakers.shared.is_asleep.store(false, SeqCst);
        }
        if self.wakers.any_woken() {
            for entry in self.wakers.entries.iter().filter(|entry| self.is_file_event(entry)) {
                let fd = entry.io.fd();
                if entry.is_woken() && fired.iter().all(|(other, _)| other != fd) {
                    fired.push(fd, Mask::READABLE);
                }
            }
        }
    }
}
