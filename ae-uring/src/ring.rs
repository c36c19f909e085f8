//! The submission and completion queues, and the `io_uring_enter` call that drives them.

use std::cell::OnceCell;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use ae_core::backend::Process;
use ae_core::backend::above_stdio;
use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, squeue};
use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd;

use crate::Builder;

const REGISTER_RING_FDS: u32 = 20;
const UNREGISTER_RING_FDS: u32 = 21;

/// `struct io_uring_rsrc_update`
#[repr(C)]
struct RingUpdate {
    index: u32,
    reserved: u32,
    fd: u64,
}

pub(crate) struct Ring {
    pub(crate) queues: IoUring,
    /// The ring's index in this thread's table of registered rings. Using the index saves a
    /// descriptor lookup per call.
    ///
    /// The io-uring crate keeps such an index in a `Submitter`, which borrows the ring and so
    /// cannot be stored beside it. That is why this file makes the system calls itself. Through the
    /// crate, without the index, a loop with one event per turn takes 2.5% longer. The calls go
    /// through libc, because nix has no io_uring.
    registered: Option<u32>,
    flags: EnterFlags,
    creator: Process,
    /// An eventfd that the kernel signals, for an outer loop to watch. The ring's own descriptor
    /// would not do, because deferred work does not wake its watchers.
    eventfd: OnceCell<OwnedFd>,
    /// Makes the ring `!Send`, because on another thread `registered` would name another ring.
    not_send: PhantomData<*const ()>,
}

impl Ring {
    pub(crate) fn new(settings: &Builder) -> io::Result<Ring> {
        let queues = settings.probe()?;
        let mut flags = EnterFlags::GETEVENTS | EnterFlags::EXT_ARG;
        if !settings.plain && queues.params().is_feature_no_iowait() {
            flags |= EnterFlags::NO_IOWAIT;
        }
        let (creator, eventfd) = (Process::current()?, OnceCell::new());
        let mut ring =
            Ring { queues, registered: None, flags, creator, eventfd, not_send: PhantomData };
        // A movable ring is not registered, because only the registering thread can unregister it.
        // Registration fails on old kernels and on a thread that has 16 rings already. Calls then
        // use the ring's descriptor.
        if !settings.plain && !settings.movable {
            ring.registered = ring.update_registration(REGISTER_RING_FDS, u32::MAX, ring.fd()).ok();
        }
        Ok(ring)
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.queues.as_raw_fd()
    }

    /// Returns a descriptor that becomes readable when there are completions to reap.
    pub(crate) fn eventfd(&self) -> io::Result<BorrowedFd<'_>> {
        if let Some(eventfd) = self.eventfd.get() {
            return Ok(eventfd.as_fd());
        }
        // The eventfd starts out readable, because completions may be waiting already.
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        let eventfd = above_stdio(EventFd::from_value_and_flags(1, flags)?.into())?;
        self.queues.submitter().register_eventfd(eventfd.as_raw_fd())?;
        Ok(self.eventfd.get_or_init(|| eventfd).as_fd())
    }

    /// Makes the eventfd unreadable, unless more work has arrived since completions were reaped.
    pub(crate) fn drain_eventfd(&mut self) {
        let Some(eventfd) = self.eventfd.get() else { return };
        _ = unistd::read(eventfd, &mut [0; size_of::<u64>()]);
        // Check for work after the read and not before. The kernel signals only for the first piece
        // of pending work, and the read may have consumed that signal.
        if has_backlog(&mut self.queues) || !self.queues.completion().is_empty() {
            _ = unistd::write(eventfd, &1_u64.to_ne_bytes());
        }
    }

    fn update_registration(&self, opcode: u32, index: u32, fd: RawFd) -> io::Result<u32> {
        debug_assert!(
            self.creator.is_current_with_pid(),
            "a forked child has a table of rings of its own"
        );
        let mut update = RingUpdate { index, reserved: 0, fd: fd as u64 };
        // SAFETY: both opcodes take an array of `RingUpdate`. `update` is an array of one, and
        // outlives the call.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_io_uring_register, self.fd(), opcode, &raw mut update, 1)
        })?;
        Ok(update.index)
    }

    /// Queues a request, unless the queue is full.
    ///
    /// # Safety
    ///
    /// Memory that the request points to must stay valid until it completes.
    #[inline]
    pub(crate) unsafe fn try_push(&mut self, request: &squeue::Entry) -> bool {
        // SAFETY: the caller keeps the request's memory valid until the request completes.
        unsafe { self.queues.submission().push(request).is_ok() }
    }

    /// Whether the kernel has completions that it has not put in the queue yet.
    pub(crate) fn has_backlog(&mut self) -> bool {
        has_backlog(&mut self.queues)
    }

    pub(crate) fn has_unsubmitted(&mut self) -> bool {
        !self.queues.submission().is_empty()
    }

    pub(crate) fn completion_capacity(&self) -> u32 {
        self.queues.params().cq_entries()
    }

    /// Submits the queued requests, and waits for `want` completions, the timeout or a signal.
    ///
    /// The result does not say what ended the wait, because an `io_uring_enter` that submitted
    /// requests returns only their number.
    pub(crate) fn enter(&mut self, want: u32, timeout: Option<Duration>) -> io::Result<()> {
        self.enter_batched(want, Duration::ZERO, timeout)
    }

    /// Like [`enter`](Self::enter), but once `max_delay` has passed one completion is enough.
    pub(crate) fn enter_batched(
        &mut self,
        want: u32,
        max_delay: Duration,
        timeout: Option<Duration>,
    ) -> io::Result<()> {
        self.enter_with(self.flags, want, max_delay, timeout)
    }

    /// Submits the queued requests without running deferred work, so that no pending receive
    /// consumes input. The exception is an overflowed completion queue, which needs that work run.
    pub(crate) fn submit(&mut self) -> io::Result<()> {
        let mut flags = self.flags;
        flags.set(EnterFlags::GETEVENTS, self.queues.submission().cq_overflow());
        self.enter_with(flags, 0, Duration::ZERO, None)
    }

    #[inline]
    fn enter_with(
        &mut self,
        flags: EnterFlags,
        want: u32,
        max_delay: Duration,
        timeout: Option<Duration>,
    ) -> io::Result<()> {
        let timeout = timeout.map(Timespec::from);
        let args = SubmitArgs::new().min_wait_usec(max_delay.as_micros() as u32);
        let args = timeout.as_ref().map_or(args, |timeout| args.timespec(timeout));
        let (fd, flags) = match self.registered {
            Some(index) => (index, flags | EnterFlags::REGISTERED_RING),
            None => (self.fd() as u32, flags),
        };
        let (queued, size) = (self.queues.submission().len(), size_of_val(&args));
        // SAFETY: `SubmitArgs` is a transparent `io_uring_getevents_arg`. Both `args` and the
        // timespec that it points to outlive the call. The requests are valid by `try_push`'s
        // contract.
        let entered = Errno::result(unsafe {
            libc::syscall(libc::SYS_io_uring_enter, fd, queued, want, flags.bits(), &args, size)
        });
        match entered {
            // `EBUSY` asks for completions to be reaped first, which every caller does next.
            Ok(_) | Err(Errno::ETIME | Errno::EINTR | Errno::EBUSY) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}

fn has_backlog(queues: &mut IoUring) -> bool {
    let queue = queues.submission();
    queue.taskrun() || queue.cq_overflow()
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Unregister the ring, or the thread's table would keep it alive until the thread ends. A
        // forked child has a table of its own, which does not hold this ring.
        if let Some(index) = self.registered
            && self.creator.is_current_with_pid()
        {
            _ = self.update_registration(UNREGISTER_RING_FDS, index, 0);
        }
    }
}
